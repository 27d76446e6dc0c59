const MAX_NAMES = 50;
const MAX_SEARCHED = 2000;
const IN_PARAMETERS = /\b([a-z_]\w{0,62}(?:\.\w{1,63}){1,7})/gi;
/** A dotted name at the start of a literal, or after SET. */
const IN_SQL = /(?:\bset\s+(?:session\s+)?"?|')([a-z_]\w{0,62}(?:"?\."?\w{1,63}){1,7})/gi;

/** Adds what may be the name of a custom setting, which a function could be given to set. */
export function guessSettingNames(names: Set<string>, sql: string, parameters?: Buffer): void {
  const found = [
    ...sql.slice(0, MAX_SEARCHED).matchAll(IN_SQL),
    ...(parameters?.toString("latin1", 0, MAX_SEARCHED).matchAll(IN_PARAMETERS) ?? []),
  ];
  for (const [, name] of found) if (names.size < MAX_NAMES) names.add(name.replaceAll('"', "").toLowerCase());
}

/** Custom settings, which have a dot in their names, play no part in parsing. */
export function parseSettingsKey(settings: Readonly<Record<string, string>> | undefined): string {
  if (!settings) return "";
  const builtIn = Object.entries(settings).filter(([name]) => !name.includes("."));
  return builtIn.length > 0 ? `${JSON.stringify(builtIn)}\0` : "";
}
