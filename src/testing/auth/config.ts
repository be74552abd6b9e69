/** One way to get in. `name` is what rules and groups call the user, and never starts with `@`. */
export type AuthUser =
  | {
      name: string;
      /** The client sends this name and a password. */
      method: 'sha256';
      /** Put in front of the password before it is hashed. Default: none. */
      salt?: string | undefined;
      /** The SHA-256 of salt and password, as 64 hexadecimal digits in either case. */
      digest: string;
    }
  | {
      name: string;
      /** The client sends this name and `password`. */
      method: 'plain_password';
      password: string;
    }
  | {
      name: string;
      /**
       * `'client_cert'`: the client shows a trusted certificate made out to this name. `'anonymous'`: it sends no user
       * name. `'unauthenticated'`: nothing else let it in. The last two may each be used once.
       */
      method: 'client_cert' | 'anonymous' | 'unauthenticated';
    };

/** Several users under one name. */
export interface AuthGroup {
  /** Starts with `@`. The group `@any` always exists, and holds every user. */
  name: string;
  /** Names of users. */
  members?: readonly string[] | undefined;
}

/** Names of users and groups. */
export interface AuthRuleNames {
  /** For publishing, wills included. */
  pub?: readonly string[] | undefined;
  /** For receiving. */
  sub?: readonly string[] | undefined;
}

/** Who may use the topics that a filter matches. */
export interface AuthRule {
  /** A topic filter, with `+` and `#` as in a subscription. */
  topic: string;
  /** Who may. */
  allow?: AuthRuleNames | undefined;
  /** Who may not. Within one rule, this wins over `allow`. */
  deny?: AuthRuleNames | undefined;
}

/** The contents of an auth file. */
export interface AuthConfig {
  /** Who may connect. */
  authentication: readonly AuthUser[];
  /** Names for sets of users. */
  groups?: readonly AuthGroup[] | undefined;
  /** The last rule that matches a user and a topic decides. Where none does, the answer is no. */
  authorization?: readonly AuthRule[] | undefined;
}
