export type KeyPath = readonly PropertyKey[];

/** The message never quotes a value, since any value may be a secret. */
export interface Problem {
  readonly path: KeyPath;
  readonly message: string;
}

/** As it would be written in TOML: tenants.shop.replicas[0], backend_caps."db:5432". */
export function keyName(path: KeyPath): string {
  const parts = path.map((part) => {
    if (typeof part === "number") return `[${part}]`;
    return /^[\w-]+$/.test(String(part)) ? `.${String(part)}` : `.${JSON.stringify(part)}`;
  });
  return parts.join("").slice(1);
}
