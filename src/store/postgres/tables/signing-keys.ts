import type { SigningKeyTable } from "../../store.js";
import type { Session } from "../session.js";

export function signingKeyTable({ schema, preparedRows: rows }: Session): SigningKeyTable {
  return {
    async get() {
      const [row] = (await rows(`SELECT id, issuer, private_key FROM ${schema}.signing_keys`)) as [
        [id: string, issuer: string, privateKey: string]?,
      ];
      return row && { id: row[0], issuer: row[1], privateKey: row[2] };
    },

    async add({ id, issuer, privateKey }) {
      const sql = `INSERT INTO ${schema}.signing_keys (id, issuer, private_key) VALUES ($1, $2, $3)`;
      await rows(sql, [id, issuer, privateKey]);
    },
  };
}
