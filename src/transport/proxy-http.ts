/** A tunnel by HTTP's CONNECT (RFC 9110, section 9.3.6). */
import { isIP, type Socket } from 'node:net';
import { ignore } from '../base/abort.js';
import { hostAndPort } from '../base/broker-url.js';
import type { ProxyAddress } from '../base/proxy-url.js';
import { codeOf, isHangUp } from './network-errors.js';
import { CHECK_BROKER, CHECK_RULES, CHECK_SCHEME, loginCure, proxyError } from './proxy-errors.js';
import type { Tunnel } from './proxy-tunnel.js';

type Http = typeof import('node:http');
type Tls = typeof import('node:tls');

export async function loadHttpTunnel(proxy: ProxyAddress): Promise<Tunnel> {
  const http = await import('node:http');
  const tls = proxy.scheme === 'https' ? await import('node:tls') : undefined;
  return async (socket, { host, port }) =>
    requestTunnel(http, tls ? await secure(tls, socket, proxy) : socket, proxy, hostAndPort(host, port));
}

/**
 * The proxy is checked against Node's own authorities. The `tls` option is the broker's: its client certificate, its
 * server name and any check that it turns off must not reach the proxy.
 */
function secure(tls: Tls, socket: Socket, proxy: ProxyAddress): Promise<Socket> {
  const host = proxy.host.replace(/\.$/, '');
  return new Promise((resolve, reject) => {
    const secured = tls.connect({ socket, host, servername: isIP(host) ? '' : host }, () => resolve(secured));
    secured.on('error', (error: Error) => {
      // Node sets it only when it has judged a certificate.
      const isDistrusted = Boolean(secured.authorizationError as unknown);
      const words = isDistrusted ? distrusted(error) : `failed the TLS handshake (${codeOf(error)}). ${TRY_HTTP}`;
      reject(proxyError(proxy, words, error));
    });
  });
}

const TRY_HTTP = 'Most proxies take http://, also for a broker with TLS';

function distrusted(error: Error): string {
  const code = codeOf(error);
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return 'has a certificate for another name. Use a name that it lists';
  const cure = /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(code)
    ? "Have it renewed, or correct this machine's clock"
    : "Start Node with NODE_EXTRA_CA_CERTS set to the file of the proxy's authority: tls.ca is only for the broker";
  return `has a certificate that is not trusted (${code}). ${cure}`;
}

function requestTunnel(http: Http, socket: Socket, proxy: ProxyAddress, authority: string): Promise<Socket> {
  const headers: Record<string, string> = { Host: authority, Connection: 'keep-alive' };
  const login = proxy.login();
  if (login) {
    headers['Proxy-Authorization'] = `Basic ${Buffer.from(`${login.username}:${login.password}`).toString('base64')}`;
  }
  return new Promise((resolve, reject) => {
    const request = http.request({ method: 'CONNECT', path: authority, headers, createConnection: () => socket });
    request.on('error', (error) => {
      const words = isHangUp(error) ? 'closed the connection with no answer' : 'did not answer in HTTP';
      reject(proxyError(proxy, `${words}. ${CHECK_SCHEME}`, error));
    });
    request.on('connect', ({ statusCode = 0 }, _socket, head) => {
      socket.on('error', ignore);
      if (statusCode >= 200 && statusCode < 300) {
        if (head.length > 0) socket.unshift(head);
        resolve(socket);
        return;
      }
      // The standard phrase, since the proxy's own text could quote the login.
      const answer = `HTTP ${statusCode} ${http.STATUS_CODES[statusCode] ?? ''}`.trim();
      reject(proxyError(proxy, `refused a tunnel to ${authority} with ${answer}. ${cureFor(statusCode, proxy)}`));
    });
    request.end();
  });
}

function cureFor(status: number, proxy: ProxyAddress): string {
  // Tinyproxy answers a wrong password with 401.
  if (status === 407 || status === 401) return loginCure(proxy);
  if (status === 403) return CHECK_RULES;
  return status >= 500 && status !== 501 ? CHECK_BROKER : CHECK_SCHEME;
}
