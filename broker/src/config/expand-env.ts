import type { KeyPath, Problem } from "./problems.ts";

export type Environment = Readonly<Record<string, string | undefined>>;

/** An escaped opening, a reference, or an opening that starts neither. */
const REFERENCE = /\$\$\{|\$\{([A-Za-z_]\w*)\}|\$\{/g;

export function isTable(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** Works on parsed values and in one pass, so a variable's text is never read as TOML or as a reference. */
export function expandEnv(
  value: unknown,
  env: Environment,
  problems: Problem[],
  path: KeyPath = [],
): unknown {
  if (Array.isArray(value))
    return value.map((item, index) => expandEnv(item, env, problems, [...path, index]));
  if (isTable(value)) {
    const entries = Object.entries(value).map(([key, item]) => {
      // The validator would drop this key without a word.
      if (key === "__proto__") problems.push({ path: [...path, key], message: "cannot be used as a name" });
      return [key, expandEnv(item, env, problems, [...path, key])];
    });
    return Object.fromEntries(entries);
  }
  if (typeof value !== "string") return value;

  return value.replace(REFERENCE, (match, name: string | undefined) => {
    if (match === "$${") return "${";
    const text = name === undefined ? undefined : env[name];
    if (typeof text === "string") return text;
    const message = name
      ? `needs the environment variable ${name}, which is not set`
      : `has a "\${" that does not start a \${NAME}; write "$\${" for those two characters`;
    problems.push({ path, message });
    return "";
  });
}
