const URL_PARTS = /^postgres(?:ql)?:\/\/([^/?]*)([^?]*)(?:\?(.*))?$/;
const HOST_AND_PORT = /^(?:\[([^\]]+)\]|([^:[\]\s#]*))(?::(\d*))?$/;
const SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const ENCODE_HINT = 'percent-encode any "/", "?" or "#" in the password';

/**
 * The servers that a database URL names, each as "host:port". The host is empty when it is left to PGHOST.
 * `new URL` cannot do this: it knows neither host lists nor socket paths. Throws without quoting the URL.
 */
export function serversOf(url: string): string[] {
  const [matched, authority = "", path = "", query = ""] = URL_PARTS.exec(url) ?? [];
  if (!matched) throw new Error("must be a URL like postgres://user:password@host:5432/database");
  // Otherwise a part of the password would be taken for a host, looked up in DNS and logged.
  const strayAt = /@/.test(path + query.replace(/(^|&)\w+=[^&]*/g, ""));
  if (strayAt) throw new Error(`has an "@" after the host; ${ENCODE_HINT}`);

  const options = new URLSearchParams(query);
  const sslMode = options.get("sslmode");
  if (sslMode !== null && !SSL_MODES.includes(sslMode)) {
    throw new Error(`has an sslmode that is none of ${SSL_MODES.join(", ")}`);
  }

  const hosts = (options.get("host") ?? authority.slice(authority.lastIndexOf("@") + 1)).split(",");
  const ports = options.get("port")?.split(",");
  if (ports && ports.length > 1 && ports.length !== hosts.length) {
    throw new Error("must have one port, or one for each host");
  }
  return hosts.map((entry, index) => serverName(entry, ports?.[index] ?? ports?.[0]));
}

/** Gives "db" and "db:5432" one spelling. */
export function serverName(entry: string, portOption?: string): string {
  const [matched, bracketed, plain, ownPort] = HOST_AND_PORT.exec(entry) ?? [];
  const port = Number(portOption || ownPort || 5432);
  if (matched === undefined || !Number.isInteger(port) || port < 1 || port > 65_535) {
    throw new Error(`has a host or port that is not valid; ${ENCODE_HINT}`);
  }
  return `${bracketed ? `[${bracketed}]` : decodeURIComponent(plain ?? "")}:${port}`;
}
