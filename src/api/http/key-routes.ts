import { createPublicKey, type KeyObject } from "node:crypto";
import { ALGORITHM, type Signer } from "../../push/signer.js";
import { json, type Route, text } from "./routes.js";

const KEYS_PATH = "/.well-known/jwks.json";

/** Serves what a push target needs to verify a token: the OpenID Connect discovery document and the public keys. */
export function keyRoutes(signer: Signer): Route[] {
  let certificate: Promise<string> | undefined;
  return [
    { method: "GET", path: KEYS_PATH, isPublic: true, handle: async () => json({ keys: await signer.publicKeys() }) },
    {
      method: "GET",
      path: "/oauth2/v1/certs",
      isPublic: true,
      async handle() {
        const { kid, key } = await signer.identity();
        certificate ??= certificateOf(kid, key);
        // Google's libraries read the keys in this form. Without a max-age they would ask again for every token.
        const response = json({ [kid]: await certificate });
        return { ...response, headers: { ...response.headers, "cache-control": "public, max-age=300" } };
      },
    },
    {
      method: "GET",
      path: "/.well-known/openid-configuration",
      isPublic: true,
      async handle({ headers: { host = "" }, socket }) {
        // The default issuer is only a name, not an address. So without a public URL, the URL of the keys is built from
        // the address at which the caller reached this server.
        const base = signer.publicUrl ?? `${"encrypted" in socket ? "https" : "http"}://${host}`;
        if (!URL.canParse(base)) return text(400, "the Host header is not a host");
        return json({
          issuer: (await signer.identity()).issuer,
          jwks_uri: base + KEYS_PATH,
          response_types_supported: ["id_token"],
          subject_types_supported: ["public"],
          id_token_signing_alg_values_supported: [ALGORITHM],
        });
      },
    },
  ];
}

/**
 * Returns a self-signed X.509 certificate in PEM. Nothing in it is random or depends on the time, so every server of a
 * store makes the same one. The library is loaded here, because most servers never need it.
 */
async function certificateOf(kid: string, key: KeyObject): Promise<string> {
  const { pki, md } = (await import("node-forge")).default;
  const certificate = pki.createCertificate();
  const name = [{ name: "commonName", value: kid }];
  certificate.setSubject(name);
  certificate.setIssuer(name);
  certificate.serialNumber = "01";
  // RFC 5280 reserves this end for a certificate that does not expire.
  certificate.validity = { notBefore: new Date(0), notAfter: new Date("9999-12-31T23:59:59Z") };
  certificate.publicKey = pki.publicKeyFromPem(createPublicKey(key).export({ type: "spki", format: "pem" }).toString());
  certificate.sign(pki.privateKeyFromPem(key.export({ type: "pkcs1", format: "pem" }).toString()), md.sha256.create());
  return pki.certificateToPem(certificate).replaceAll("\r", "");
}
