import { Refusal } from "./protocol";

interface Claims {
  channels?: unknown;
  sub?: unknown;
}

function claimsOf(text: string): Claims {
  const [, claims = ""] = text.split(".");
  try {
    const bytes = atob(claims.replace(/-/g, "+").replace(/_/g, "/"));
    const escape = (byte: string): string => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`;
    return { ...JSON.parse(decodeURIComponent(bytes.replace(/[^a-z]/g, escape))) };
  } catch {
    throw new Refusal(401, "the token is not a JWT");
  }
}

/** A token, and the channels that it claims. Only the broker can tell whether it is valid. */
export class Token {
  private readonly names: Set<string>;
  private readonly prefixes: string[];
  private readonly userChannel: string;

  /** Throws a refusal like the broker's if the claims cannot be read. */
  constructor(readonly text: string) {
    const { channels = [], sub } = claimsOf(text);
    if (!Array.isArray(channels) || channels.some((grant) => typeof grant !== "string")) {
      throw new Refusal(401, "the token needs `channels` as a list of strings");
    }
    const grants: string[] = channels;
    this.names = new Set(grants);
    this.prefixes = grants.filter((grant) => grant.endsWith("*")).map((grant) => grant.slice(0, -1));
    this.userChannel = `#server-to-user-${sub}`;
  }

  allows(channel: string): boolean {
    if (channel.startsWith("#")) return channel === this.userChannel;
    return this.names.has(channel) || this.prefixes.some((prefix) => channel.startsWith(prefix));
  }
}
