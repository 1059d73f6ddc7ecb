// A real OpenID Connect provider on loopback, and beside it an issuer that signs whatever tokens a test asks for.
// Usage: node provider.mjs CALLBACK_URL CLIENT_SECRET

import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import Provider from "oidc-provider";

/** @typedef {import("node:http").IncomingMessage} Request */
/** @typedef {import("node:http").ServerResponse} Response */

const [callbackUrl, clientSecret] = process.argv.slice(2);
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;

const provider = new Provider(issuer, {
  clients: [{ client_id: "nexxus", client_secret: clientSecret, redirect_uris: [callbackUrl] }],
  jwks: { keys: [await exportJWK((await generateKeyPair("RS256", { extractable: true })).privateKey)] },
  cookies: { keys: [crypto.randomUUID()] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  claims: { email: ["email", "email_verified"] },
  conformIdTokenClaims: false,
  // Everyone has the same address, which must not make them the same user.
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: "shared@example.com", email_verified: true }),
  }),
});
const serveProvider = provider.callback();

/**
 * Stands for the provider's sign-in page: `?as=NAME` signs in and consents, and without it the user declines.
 * @param {Request} request
 * @param {Response} response
 * @param {string | null} accountId
 */
async function interact(request, response, accountId) {
  if (!accountId) return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId, clientId: "nexxus" });
  grant.addOIDCScope("openid email");
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  return provider.interactionFinished(request, response, result);
}

/** @type {Map<string, CryptoKeyPair>} */
const outsideKeys = new Map();

/**
 * Signs with the key of this name, which is published from then on. `forged` signs with another in its place.
 * @param {URLSearchParams} asked
 */
async function mint(asked) {
  const kid = asked.get("key") ?? "first";
  if (!outsideKeys.has(kid)) outsideKeys.set(kid, await generateKeyPair("ES256"));
  const { privateKey } = asked.has("forged") ? await generateKeyPair("ES256") : outsideKeys.get(kid);
  return new SignJWT(JSON.parse(asked.get("claims"))).setProtectedHeader({ alg: "ES256", kid }).sign(privateKey);
}

async function publishedKeys() {
  const keys = [...outsideKeys].map(async ([kid, { publicKey }]) => ({ kid, ...(await exportJWK(publicKey)) }));
  return JSON.stringify({ keys: await Promise.all(keys) });
}

server.on("request", async (/** @type {Request} */ request, /** @type {Response} */ response) => {
  const { pathname, searchParams } = new URL(request.url, issuer);
  if (pathname.startsWith("/interaction/")) await interact(request, response, searchParams.get("as"));
  else if (pathname === "/outside/token") response.end(await mint(searchParams));
  else if (pathname === "/outside/jwks") response.end(await publishedKeys());
  else await serveProvider(request, response);
});
console.log(`listening on ${issuer}`);
