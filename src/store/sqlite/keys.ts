import type { Database } from "better-sqlite3";
import type { KeyTable, SigningKey } from "../store.js";

export function keyTable(db: Database): KeyTable {
  const select = db.prepare<[], SigningKey>("SELECT id, issuer, private_key AS privateKey FROM signing_keys");
  const insert = db.prepare("INSERT INTO signing_keys (id, issuer, private_key) VALUES (?, ?, ?)");
  return {
    get: async () => select.get(),
    add: async ({ id, issuer, privateKey }) => void insert.run(id, issuer, privateKey),
  };
}
