import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { isSecure, parseBrokerUrl, redirectTarget, splitBrokerUrls } from '../../src/base/broker-url.js';

const seeded = { seed: 1883, numRuns: 2000 };

function outcome(url) {
  try {
    return { address: parseBrokerUrl(url) };
  } catch (error) {
    return { error };
  }
}

const urlLike = fc
  .array(
    fc.oneof(
      fc.constantFrom('mqtt://', 'mqtts://', 'ws://', 'wss://', 'unix://', 'host', '1883', '[::1]', '%41', '.'),
      fc.constantFrom(...':/@?#[]%,\\= '),
      fc.string({ unit: 'binary', maxLength: 2 }),
    ),
    { maxLength: 7 },
  )
  .map((parts) => parts.join(''));

describe('a broker URL', () => {
  test.each([
    ['mqtt://a', 'mqtt://a:1883'],
    ['tcp://a:1', 'mqtt://a:1'],
    ['mqtts://a', 'mqtts://a:8883'],
    ['ssl://a', 'mqtts://a:8883'],
    ['tls://a/', 'mqtts://a:8883'],
    ['mqtt+ssl://a:443', 'mqtts://a:443'],
    ['mqtt://a:80', 'mqtt://a:80'],
    ['ws://a', 'ws://a:80'],
    ['wss://a/Mqtt?token=t', 'wss://a:443/Mqtt'],
    ['  MQTTS://Broker.Example \r\n', 'mqtts://broker.example:8883'],
    ['\uFEFFlocalhost', 'mqtt://localhost:1883'],
    ['my_broker:1884', 'mqtt://my_broker:1884'],
    ['mqtt:1884', 'mqtt://mqtt:1884'],
    ['10.0.0.1', 'mqtt://10.0.0.1:1883'],
    ['[::1]', 'mqtt://[::1]:1883'],
    ['ws://[0:0::1]:9001/x', 'ws://[::1]:9001/x'],
    ['mqtt://[fe80::1%25eth0]', 'mqtt://[fe80::1%eth0]:1883'],
    ['mqtt://bücher.example', 'mqtt://xn--bcher-kva.example:1883'],
    ['me:secret@a', 'mqtt://a:1883'],
    ['UNIX:///run/Mqtt.sock', 'unix:///run/Mqtt.sock'],
  ])('%j is read as %s', (url, label) => {
    expect(parseBrokerUrl(url).label).toBe(label);
  });

  test('comes apart into host, port, path with query, and decoded credentials', () => {
    expect(parseBrokerUrl(new URL('wss://m%C3%A9:p%40ss%2F@[::1]:8443/mqtt?sig=a%2Fb&who=me@x'))).toEqual({
      scheme: 'wss',
      host: '::1',
      port: 8443,
      path: '/mqtt?sig=a%2Fb&who=me@x',
      username: 'mé',
      password: 'p@ss/',
      label: 'wss://[::1]:8443/mqtt',
    });
  });

  test('may have an unescaped @ or colon in its credentials', () => {
    expect(parseBrokerUrl('mqtt://me@x.example:a:b@c@host')).toMatchObject({
      host: 'host',
      username: 'me@x.example',
      password: 'a:b@c',
    });
  });

  test('of a Unix socket gives the decoded path', () => {
    expect(parseBrokerUrl('unix:///run/my%20broker.sock').path).toBe('/run/my broker.sock');
  });

  test.each([
    [' ', /is empty/],
    ['https://a', /write wss:\/\//],
    ['amqp://a', /unknown scheme amqp/],
    ['mqtt:/a', /must start with mqtt:\/\//],
    ['mqtts//a', /must start with mqtts:\/\//],
    ['"mqtt://a"', /Remove the quotes/],
    ['/run/mqtt.sock', /unix:\/\/\//],
    ['mqtt://', /no host/],
    ['mqtt://:1883', /no host/],
    ['1883', /number for its host/],
    ['mqtt://a b', /"a b" is neither/],
    ['mqtt://${HOST}', /is neither/],
    ['mqtt://300.1.1.1', /is neither/],
    ['mqtt://a\nb', /line break/],
    ['mqtt://a:0', /1 to 65535/],
    ['mqtt://a:65536', /1 to 65535/],
    ['mqtt://a:port', /1 to 65535/],
    ['mqtt://::1', /brackets/],
    ['a:1883,b:1883', /each broker its scheme/],
    ['mqtt://a/mqtt', /write ws:\/\//],
    ['mqtts://a?clientId=x', /no path or query/],
    ['ws://a/#x', /%23/],
    ['mqtt://me:100%@a', /password has a %/],
    ['mqtt://me:12/34@a', /encodeURIComponent/],
    ['ws://me:12/34@a', /encodeURIComponent/],
    ['unix://run/mqtt.sock', /absolute path/],
  ])('%j is refused with its cause', (url, message) => {
    expect(outcome(url).error).toMatchObject({ code: 'invalid-argument', message: expect.stringMatching(message) });
  });

  test('made of anything gives an invalid-argument error, or an address whose label reads back as itself', () => {
    fc.assert(
      fc.property(urlLike, (url) => {
        const { address, error } = outcome(url);
        if (error) expect(error.code).toBe('invalid-argument');
        else expect(parseBrokerUrl(address.label).label).toBe(address.label);
      }),
      seeded,
    );
  });

  test('carries any escaped credentials', () => {
    const text = fc.string({ unit: 'grapheme', minLength: 1 });
    fc.assert(
      fc.property(text, text, (username, password) => {
        const url = `mqtt://${encodeURIComponent(username)}:${encodeURIComponent(password)}@a`;
        expect(parseBrokerUrl(url)).toMatchObject({ username, password, label: 'mqtt://a:1883' });
      }),
      seeded,
    );
  });

  test('never shows a password or a query in its label or its error, however badly they are escaped', () => {
    const secret = fc
      .array(fc.constantFrom('hush', 'hush', '77', ...':/@?#[]%,\\= '), { minLength: 1, maxLength: 6 })
      .map((parts) => parts.join(''))
      // With `?name=` in it, `wss://me:77?name=@a` is a well-formed URL of the host `me`.
      .filter((text) => !/\?\w+=/.test(text));
    const scheme = fc.constantFrom('', 'mqtt://', 'wss://', 'http://', 'unix://');
    fc.assert(
      fc.property(scheme, secret, (prefix, text) => {
        for (const url of [`${prefix}me:${text}@a/mqtt`, `${prefix}me:${text}@a`, `${prefix}a:1/mqtt?token=${text}`]) {
          const { address, error } = outcome(url);
          expect(address?.label ?? error.message).not.toMatch(/hush|77/);
        }
      }),
      { ...seeded, numRuns: 5000 },
    );
  });
});

describe('a list of broker URLs', () => {
  test('is split at commas that a scheme follows', () => {
    expect(splitBrokerUrls(' mqtt://a , MQTT+SSL://b,ws://c ')).toEqual(['mqtt://a', 'MQTT+SSL://b', 'ws://c']);
  });

  test('keeps the commas of a password or a query', () => {
    expect(splitBrokerUrls('mqtt://me:a,b@a,ws://b/?x=1,2')).toEqual(['mqtt://me:a,b@a', 'ws://b/?x=1,2']);
  });
});

describe('a redirect', () => {
  test.each([
    ['mqtts://a:1', 'b', 'mqtts://b:1'],
    ['mqtt://a:1', 'b:2', 'mqtt://b:2'],
    ['wss://a:1/mqtt', '[::1]:2', 'wss://[::1]:2/mqtt'],
    ['mqtt://a:1', 'mqtts://b', 'mqtts://b:8883'],
    ['mqtts://a', ' b:x mqtt://c ws://d unix:///e f:2 g', 'mqtts://f:2'],
    ['wss://a', 'ws://b', undefined],
    ['mqtt://a', 'unix:///run/other.sock', undefined],
    ['unix:///run/a.sock', 'b', undefined],
    ['mqtt://a', '', undefined],
  ])('from %s by %j leads to %s', (from, reference, label) => {
    expect(redirectTarget(parseBrokerUrl(from), reference)?.label).toBe(label);
  });

  test('keeps the credentials and the query that the user gave', () => {
    const from = parseBrokerUrl('wss://me:pw@a/mqtt?x=1');
    expect(redirectTarget(from, 'b')).toMatchObject({ username: 'me', password: 'pw', path: '/mqtt?x=1' });
    expect(redirectTarget(from, 'wss://other:word@b')).toMatchObject({ username: 'me', password: 'pw', path: '/' });
  });

  test('from TLS never leads to a plain link, whatever the broker sends', () => {
    const from = parseBrokerUrl('mqtts://a');
    fc.assert(
      fc.property(urlLike, (reference) => {
        expect(isSecure(redirectTarget(from, reference) ?? from)).toBe(true);
      }),
      seeded,
    );
  });
});
