import { invalidArgument } from '../../base/error.js';
import { quoted } from '../../base/text.js';
import { filterProblem, splitShare, textProblem } from '../../wire/topics.js';
import { checkRecord, checkText, isRecord, wrong } from '../checks.js';
import type { AuthConfig, AuthGroup, AuthRule, AuthRuleNames, AuthUser } from './config.js';

export const EVERYONE = '@any';

/** Files for mqtt_cpp may give a certificate entry a `field`. Here `tls.usernameField` chooses it, for all entries. */
const METHOD_KEYS: Record<AuthUser['method'], string[]> = {
  sha256: ['salt', 'digest'],
  plain_password: ['password'],
  client_cert: ['field'],
  anonymous: [],
  unauthenticated: [],
};

/** Sorting a run of accents takes time that grows with the square of its length. */
const LONGEST_NORMALIZED = 1024;

/** An accented letter has two spellings in Unicode, and editors and keyboards differ in which they produce. */
export function normalName(name: string): string {
  return name.length > LONGEST_NORMALIZED ? name : name.normalize('NFC');
}

/** Returns a checked copy. Unknown keys and names are refused, since a misspelt `deny` would let people in. */
export function checkConfig(value: unknown): Required<AuthConfig> {
  const top = checkRecord('the top level', value, ['authentication', 'groups', 'authorization']);
  const { groups: givenGroups = [], authorization: givenRules = [] } = top;
  const authentication = checkList('authentication', top.authentication, checkUser);
  const users = uniqueNames('authentication', authentication);
  for (const method of ['anonymous', 'unauthenticated']) {
    const second = authentication.filter((user) => user.method === method).at(1);
    if (!second) continue;
    const where = `authentication[${authentication.indexOf(second)}] (${quoted(second.name)})`;
    throw invalidArgument(`${where} is a second entry with the method ${method}: keep one`);
  }
  const groups = checkList('groups', givenGroups, (where, group) => checkGroup(where, group, users));
  const names = new Set([EVERYONE, ...users, ...uniqueNames('groups', groups)]);
  const authorization = checkList('authorization', givenRules, (where, rule) => checkRule(where, rule, names));
  return { authentication, groups, authorization };
}

/** Names each item by its place and, if it has one, by its name or topic. */
function checkList<T>(name: string, list: unknown, checkItem: (where: string, item: unknown) => T): T[] {
  if (!Array.isArray(list)) throw wrong(name, 'a list', list);
  return Array.from(list, (item: unknown, index) => {
    const title = isRecord(item) ? (item.name ?? item.topic) : undefined;
    return checkItem(`${name}[${index}]${typeof title === 'string' ? ` (${quoted(title)})` : ''}`, item);
  });
}

function uniqueNames(list: string, entries: { name: string }[]): Set<string> {
  const names = new Set<string>();
  for (const [index, { name }] of entries.entries()) {
    if (names.has(name))
      throw invalidArgument(`${list}[${index}] (${quoted(name)}) repeats the name of an earlier entry`);
    names.add(name);
  }
  return names;
}

function checkName(where: string, value: unknown): string {
  const name = normalName(checkText(where, value));
  const problem = textProblem(name);
  if (problem) throw invalidArgument(`${where} ${problem}`);
  return name;
}

function checkUser(where: string, value: unknown): AuthUser {
  if (!isRecord(value)) throw wrong(where, 'an object with a name and a method', value);
  const name = checkName(`${where}: name`, value.name);
  if (name.startsWith('@')) throw invalidArgument(`${where}: only the name of a group may start with @`);
  const methods = Object.keys(METHOD_KEYS) as AuthUser['method'][];
  const method = methods.find((known) => known === value.method);
  if (!method) throw invalidArgument(`${where}: method must be one of ${methods.join(', ')}`);

  const { salt = '', digest, password } = checkRecord(where, value, ['name', 'method', ...METHOD_KEYS[method]]);
  if (method === 'plain_password') {
    if (typeof password !== 'string') throw invalidArgument(`${where}: password must be given, as a string`);
    return { name, method, password };
  }
  if (method !== 'sha256') return { name, method };
  if (typeof salt !== 'string') throw invalidArgument(`${where}: salt must be a string`);
  if (typeof digest !== 'string' || !/^[\da-f]{64}$/i.test(digest.trim())) {
    throw invalidArgument(`${where}: digest must be the SHA-256 of salt and password, as 64 hexadecimal digits`);
  }
  return { name, method, salt, digest: digest.trim().toLowerCase() };
}

function checkGroup(where: string, value: unknown, users: Set<string>): Required<AuthGroup> {
  const { name: givenName, members = [] } = checkRecord(where, value, ['name', 'members']);
  const name = checkName(`${where}: name`, givenName);
  if (!name.startsWith('@')) throw invalidArgument(`${where}: the name of a group must start with @`);
  if (name === EVERYONE) throw invalidArgument(`${where}: ${EVERYONE} always holds every user: remove this entry`);
  return { name, members: checkNames(`${where}: members`, members, users, 'user') };
}

function checkRule(where: string, value: unknown, names: Set<string>): AuthRule {
  const { topic: givenTopic, allow, deny } = checkRecord(where, value, ['topic', 'allow', 'deny']);
  const topic = checkText(`${where}: topic`, givenTopic);
  const problem = filterProblem(topic);
  if (problem) throw invalidArgument(`${where}: topic ${problem}`);
  if (splitShare(topic).group !== undefined) {
    throw invalidArgument(`${where}: leave out $share/<group>/, as rules cover shared subscriptions too`);
  }
  if (allow === undefined && deny === undefined) throw invalidArgument(`${where} has neither allow nor deny`);
  const checkSide = (side: string, lists: unknown = {}): AuthRuleNames => {
    const { pub = [], sub = [] } = checkRecord(`${where}: ${side}`, lists, ['pub', 'sub']);
    return {
      pub: checkNames(`${where}: ${side}.pub`, pub, names, 'user or group'),
      sub: checkNames(`${where}: ${side}.sub`, sub, names, 'user or group'),
    };
  };
  return { topic, allow: checkSide('allow', allow), deny: checkSide('deny', deny) };
}

function checkNames(list: string, value: unknown, known: Set<string>, kind: string): string[] {
  return checkList(list, value, (where, item) => {
    const name = checkName(where, item);
    if (!known.has(name)) throw invalidArgument(`${where} is ${quoted(name)}, and no ${kind} has that name`);
    return name;
  });
}
