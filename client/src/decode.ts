import type { Field, Result } from "./protocol.ts";
import type { Parser, Parsers, Rows } from "./types.ts";

const TIMESTAMP = /^(\d+)(\S+) ([\d:.]+)([+-]\d\d)?(:\d\d)?:?(\d*)( BC)?$/;
const USUAL_TIMESTAMP = /^\d{4}-.*[+-]\d\d$/;
const ARRAY_TOKEN = /"([^"\\]*(?:\\.[^"\\]*)*)"|[{}]|[^,{}]+/gs;

/** Goes through ISO 8601, the one form that every runtime reads alike. What a Date cannot hold stays text. */
function parseTimestamp(text: string): Date | string {
  if (USUAL_TIMESTAMP.test(text)) return new Date(`${text.replace(" ", "T")}:00`);
  const [, digits, day, time, zone = "+00", zoneMinute = ":00", zoneSecond, bc] =
    TIMESTAMP.exec(text) ?? ([] as string[]);
  const year = bc ? 1 - +digits : +digits;
  const signedYear = (year < 0 ? "-" : "+") + `${Math.abs(year)}`.padStart(6, "0");
  const ms = +new Date(`${signedYear}${day}T${time}${zone}${zoneMinute}`);
  const date = new Date(ms - +`${zone[0]}0${zoneSecond}` * 1000);
  return Number.isNaN(+date) ? text : date;
}

function parseBytes(text: string): Uint8Array {
  const bytes = new Uint8Array(text.length / 2 - 1);
  return bytes.map((_, index) => +`0x${text.slice(index * 2 + 2, index * 2 + 4)}`);
}

function parseArray(text: string, parse?: Parser): unknown {
  const open: unknown[][] = [[]];
  // Bounds, as in "[0:1]={1,2}", are skipped.
  for (const [token, quoted] of text.slice(text.indexOf("{")).matchAll(ARRAY_TOKEN)) {
    if (token === "{") {
      open.unshift([]);
    } else if (token === "}") {
      open[1].push(open.shift());
    } else if (token === "NULL") {
      open[0].push(null);
    } else {
      const item = quoted?.replace(/\\(.)/gs, "$1") ?? token;
      open[0].push(parse ? parse(item) : item);
    }
  }
  return open[0][0];
}

const PARSERS: Parsers = {
  16: (text) => text === "t", // bool
  17: parseBytes, // bytea
  21: Number, // int2
  23: Number, // int4
  114: JSON.parse, // json
  700: Number, // float4
  701: Number, // float8
  1114: parseTimestamp, // timestamp
  1184: parseTimestamp, // timestamptz
  3802: JSON.parse, // jsonb
};

/** The element type of each array type. */
const ELEMENTS: Record<number, number> = {
  199: 114, // json
  1000: 16, // bool
  1001: 17, // bytea
  1003: 19, // name
  1005: 21, // int2
  1007: 23, // int4
  1009: 25, // text
  1014: 1042, // char
  1015: 1043, // varchar
  1016: 20, // int8
  1021: 700, // float4
  1022: 701, // float8
  1041: 869, // inet
  1115: 1114, // timestamp
  1182: 1082, // date
  1183: 1083, // time
  1185: 1184, // timestamptz
  1187: 1186, // interval
  1231: 1700, // numeric
  1270: 1266, // timetz
  2951: 2950, // uuid
  3807: 3802, // jsonb
};

function parserFor(type: number, overrides?: Parsers): Parser | undefined {
  const parse = overrides?.[type] ?? PARSERS[type];
  if (parse || !ELEMENTS[type]) return parse;
  return (text) => parseArray(text, parserFor(ELEMENTS[type], overrides));
}

export type RowDecoder = (texts: (string | null)[]) => unknown;

export function rowDecoder(fields: Field[], overrides?: Parsers, asArrays?: boolean): RowDecoder {
  const parsers = fields.map((field) => parserFor(field.type, overrides));
  const keys = fields.map((field, index) => (asArrays ? index : field.name));
  // Copies of one blank row share their shape, and own every key, so that "__proto__" stays data.
  const blank = Object.fromEntries(keys.map((key) => [key, null]));
  return (texts) => {
    const row = (asArrays ? [] : { ...blank }) as Record<string, unknown>;
    for (let index = 0; index < keys.length; index++) {
      const text = texts[index];
      const parse = parsers[index];
      row[keys[index]] = parse && text !== null ? parse(text) : text;
    }
    return row;
  };
}

export function decodeRows(result: Result, overrides?: Parsers, asArrays?: boolean): Rows<unknown> {
  // Not enumerable, so that the rows compare and print as a plain array.
  return Object.defineProperties(result.rows.map(rowDecoder(result.fields, overrides, asArrays)), {
    rowCount: { value: result.rowCount },
    command: { value: result.command },
    fields: { value: result.fields },
  }) as Rows<unknown>;
}
