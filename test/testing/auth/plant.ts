import { createHash } from 'node:crypto';

export const digest = createHash('sha256')
  .update('pepper#1' + 'pump secret')
  .digest('hex');

/** An auth file with every method, as someone would write it by hand. */
export const PLANT_FILE = `# The bottling plant
{
  "authentication": [
    { "name": "pump", "method": "sha256", "salt": "pepper#1", "digest": "${digest}" },
    { "name": "zoë", "method": "plain_password", "password": "a \\"#\\" and a €" }, # a "quoted" comment
    { "name": "gateway", "method": "client_cert" },
    { "name": "guest", "method": "anonymous" },
    { "name": "stranger", "method": "unauthenticated" }
  ],
  "groups": [{ "name": "@staff", "members": ["pump", "zoë", "gateway"] }],
  "authorization": [
    { "topic": "plant/#", "allow": { "pub": ["@staff"], "sub": ["@any"] } },
    { "topic": "plant/keys/#", "deny": { "sub": ["guest", "stranger"], "pub": ["@any"] } },
    { "topic": "plant/keys/+", "allow": { "pub": ["zoë"] } }
  ]
}
`;

export const PUMP = { username: 'pump', password: 'pump secret' };
export const ZOE = { username: 'zoë', password: 'a "#" and a €' };
