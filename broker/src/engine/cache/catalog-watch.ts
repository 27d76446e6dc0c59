import { type Pipeline, TextRows } from "../../postgres/pipeline.ts";
import { ROLE_SETTINGS } from "../../postgres/surveyor.ts";
import { FIRST_USER_OID } from "./catalog-objects.ts";

const MAX_WATCHED = 10_000;

/** The part of the catalogs that a statement's meaning rests on. Names take in what could come to hide an object. */
export interface Scope {
  readonly relations: readonly string[];
  readonly relationNames: readonly string[];
  /** Of functions and types. */
  readonly callableNames: readonly string[];
  readonly types: readonly string[];
  /** Not empty when text search configurations matter. */
  readonly textSearch: readonly string[];
}

/** In the order of the digest's parameters. */
const PARTS = ["relations", "relationNames", "callableNames", "types", "textSearch"] as const;

const WATCHED_ROWS = [
  "pg_class where relname = any($2::name[]) and relpersistence <> 't'",
  "pg_attribute where attrelid = any($1::oid[]) and attnum > 0",
  "pg_rewrite where ev_class = any($1)",
  "pg_policy where polrelid = any($1)",
  "pg_inherits where inhparent = any($1)",
  "pg_proc where proname = any($3::name[])",
  "pg_type where typname = any($3)",
  "pg_enum where enumtypid = any($4::oid[])",
  "pg_constraint where contypid = any($4)",
  ...["pg_ts_config", "pg_ts_config_map", "pg_ts_dict"].map((name) => `${name} where $5::text[] <> '{}'`),
  ...["pg_operator", "pg_opclass", "pg_cast", "pg_collation"].map(
    (name) => `${name} where oid >= ${FIRST_USER_OID}`,
  ),
  "pg_namespace where not starts_with(nspname, 'pg_t')",
  "pg_database where datname = current_database()",
  "pg_auth_members",
];

/** Any change to a row gives it a new xmin, and VACUUM and ANALYZE do not. Only superusers may see that of a role. */
function digestSql(major: number): string {
  const catalogs = major >= 15 ? [...WATCHED_ROWS, "pg_parameter_acl"] : WATCHED_ROWS;
  return `select sum(hashtextextended(version, 0)), ${ROLE_SETTINGS} from (
    select concat_ws(' ', oid, rolname, rolsuper, rolinherit, rolbypassrls, rolcanlogin) from pg_roles
    ${catalogs.map((rows) => `union all select xmin::text from ${rows}`).join("\n")}) watched (version)`;
}

export interface CatalogNews {
  /** What was watched before is no longer as it was. */
  readonly changed: boolean;
  readonly roleSettingsChanged: boolean;
  /** Rows that had not been seen before were taken in. */
  readonly grew: boolean;
}

/** Notices DDL, grants and changes to roles, none of which the stream shows, by a digest of catalog rows. */
export class CatalogWatch {
  /** The latest version of the scope that has a digest. */
  digested = 0;
  /** A digest of ALTER ROLE SET and ALTER DATABASE SET, to compare with that of a backend's survey. */
  roleSettings: string | undefined;
  readonly #sql: string;
  /** Each item with the version of the scope that added it. */
  readonly #items = PARTS.map(() => new Map<string, number>());
  #version = 1;
  #last: { readonly parameters: readonly string[]; readonly digest: string } | undefined;

  constructor(major: number) {
    this.#sql = digestSql(major);
  }

  get hasGrown(): boolean {
    return this.digested < this.#version;
  }

  get isFull(): boolean {
    return this.#items.reduce((sum, items) => sum + items.size, 0) > MAX_WATCHED;
  }

  /** Returns the version from which all of the scope is watched. */
  add(scope: Scope): number {
    const next = this.#version + 1;
    let latest = 1;
    for (const [i, part] of PARTS.entries()) {
      for (const item of scope[part]) {
        if (!this.#items[i].has(item)) this.#items[i].set(item, next);
        latest = Math.max(latest, this.#items[i].get(item) as number);
      }
    }
    this.#version = Math.max(this.#version, latest);
    return latest;
  }

  /** The pipeline must have one snapshot throughout. Call the result once it has succeeded. */
  write(pipeline: Pipeline): () => CatalogNews {
    const last = this.#last;
    const version = this.#version;
    const grew = this.hasGrown;
    const parameters = grew || !last ? this.#items.map((items) => arrayOf(items.keys())) : last.parameters;
    const answers = new TextRows();
    if (grew && last) pipeline.runOwn(this.#sql, last.parameters, answers);
    pipeline.runOwn(this.#sql, parameters, answers);
    return () => {
      const [digest, roleSettings] = answers.rows.at(-1) as string[];
      const roleSettingsChanged = last !== undefined && roleSettings !== this.roleSettings;
      this.#last = { parameters, digest };
      this.digested = version;
      this.roleSettings = roleSettings;
      const changed = roleSettingsChanged || (last !== undefined && answers.rows[0][0] !== last.digest);
      return { changed, roleSettingsChanged, grew };
    };
  }
}

function arrayOf(items: Iterable<string>): string {
  return `{${[...items].map((item) => `"${item.replace(/["\\]/g, "\\$&")}"`)}}`;
}
