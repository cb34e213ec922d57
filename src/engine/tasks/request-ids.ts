import { createHash } from "node:crypto";
import { deflateSync, inflateSync } from "node:zlib";
import { type Reason, type Result, ServiceError, succeeded } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { type Caller, foldedEmail } from "../../core/queues/principal.js";
import { checkText, invalidRequest } from "../../core/tasks/checks.js";
import { generatedName } from "../../core/tasks/task-name.js";
import { etaOf, type TaskSpec } from "../../core/tasks/task-spec.js";
import { quote } from "../../core/text.js";
import type { RequestRecord } from "../../store/rows.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger } from "../transaction/ledger.js";

/** A fingerprint only has to tell one principal's requests with one id apart. */
const FINGERPRINT_BYTES = 8;

/** What a producer is told of a task that was accepted. */
export interface Receipt {
  readonly name: string;
  readonly eta: number;
  readonly isDuplicate: boolean;
}

/** What makes a request safe to repeat, and keeps it in order. */
export interface RequestIdentity {
  /** The request's id together with its principal. */
  readonly key: string;
  /** The key of the request that must have been carried out before this one. */
  readonly afterKey: string | undefined;
  readonly fingerprint: Uint8Array;
  /** Whether an earlier attempt may still arrive, which must then find even a refusal remembered. */
  readonly isRepeat: boolean;
}

interface RequestFields {
  readonly requestId: string;
  readonly afterRequestId?: string;
  readonly atomic?: boolean;
  readonly isRepeat?: boolean;
}

type Item = Result<{ readonly queue: string; readonly spec: TaskSpec }>;

/** The result of an item that failed or was a duplicate. All other results follow from the request. */
type Exception = [index: number, result: Receipt | { reason: Reason; detail: string }];

/** Returns `undefined` for a request that has no id. */
export function identityOf(
  { requestId, afterRequestId, atomic = false, isRepeat = false }: RequestFields,
  items: readonly Item[],
  caller: Caller | undefined,
): RequestIdentity | undefined {
  if (requestId === "" && afterRequestId) throw invalidRequest("after_request_id needs a request_id");
  if (requestId === "") return undefined;
  return {
    key: keyOf("request_id", requestId, caller),
    afterKey: afterRequestId ? keyOf("after_request_id", afterRequestId, caller) : undefined,
    fingerprint: fingerprintOf(items, atomic),
    isRepeat,
  };
}

/** The id comes first, so that the ids of all principals are appended to the index if they grow with time. */
function keyOf(field: string, id: string, caller: Caller | undefined): string {
  checkText(field, id, LIMITS.requestIdBytes);
  return `${id} ${foldedEmail(caller?.email ?? "")}`;
}

/**
 * Digests what a request means instead of its bytes, because an encoder may order a map differently each time. Fields
 * that are not given are left out, which is cheap, and keeps a fingerprint the same when a release adds a field.
 */
function fingerprintOf(items: readonly Item[], atomic: boolean): Uint8Array {
  let text = String(atomic);
  const payloads: Uint8Array[] = [];
  for (const item of items) {
    if (!succeeded(item)) {
      text += JSON.stringify(item.message);
      continue;
    }
    const { queue, spec } = item;
    text += `[${queue.length}:${queue}${spec.payload.length}`;
    payloads.push(spec.payload);
    for (const field in spec) {
      const value = spec[field as keyof TaskSpec];
      if (value === undefined || value === "" || value === spec.payload) continue;
      const given = value === spec.headers || value === spec.metadata ? sortedEntries(value) : value;
      const isDefault = Array.isArray(given) ? given.length === 0 : field === "priority" && given === 0;
      if (!isDefault) text += `,${field}${JSON.stringify(given)}`;
    }
  }
  // Small payloads are joined, because a call of the hash costs more than a copy of one. A lone one may be large.
  const joined = payloads.length === 1 ? (payloads[0] as Uint8Array) : Buffer.concat(payloads);
  return createHash("sha256").update(text).update(joined).digest().subarray(0, FINGERPRINT_BYTES);
}

/** Only the keys are compared, because sorting pairs would turn each into a string for every comparison. */
function sortedEntries(map: object): unknown[] {
  return Object.keys(map)
    .sort()
    .map((key) => [key, map[key as keyof object]]);
}

/** The records of the requests that one transaction asks about, with those that it adds. */
export class RequestRecords {
  readonly #ledger: Ledger;
  readonly #byKey: Map<string, RequestRecord>;

  /**
   * This must be the transaction's last read. If another server commits the same request meanwhile, and an earlier read
   * has seen its task names or its use of storage, this one then sees its record too.
   */
  static async of(tx: Transaction, ledger: Ledger, identities: readonly RequestIdentity[]): Promise<RequestRecords> {
    const keys = new Set<string>();
    for (const { key, afterKey } of identities) keys.add(key).add(afterKey ?? key);
    return new RequestRecords(ledger, keys.size === 0 ? [] : await tx.requests.find([...keys]));
  }

  private constructor(ledger: Ledger, found: readonly RequestRecord[]) {
    this.#ledger = ledger;
    this.#byKey = new Map(found.map((record) => [record.key, record]));
  }

  /**
   * Returns the record of a request that has been carried out. Throws if the request must be refused, given the first id
   * and the time that its tasks would get.
   */
  check({ key, afterKey, fingerprint }: RequestIdentity, firstTaskId: number, now: number): RequestRecord | undefined {
    const record = this.#byKey.get(key);
    if (record !== undefined && Buffer.compare(record.fingerprint, fingerprint) !== 0) {
      throw invalidRequest(`request_id ${quote(key.slice(0, key.lastIndexOf(" ")))} was used for a different request`);
    }
    if (record !== undefined || afterKey === undefined) return record;
    // Another server may have stored the earlier request while this transaction waited. These tasks would go ahead of it.
    const earlier = this.#byKey.get(afterKey);
    if (earlier === undefined || earlier.madeAt > now || earlier.firstTaskId > firstTaskId) {
      throw new ServiceError("SKIPPED", "the request that after_request_id names was not carried out before this one");
    }
    return undefined;
  }

  /** The item at each index must have been given the id `firstTaskId + index`. */
  add(identity: RequestIdentity, receipts: readonly Result<Receipt>[], firstTaskId: number, madeAt: number): void {
    const exceptions: Exception[] = [];
    receipts.forEach((receipt, index) => {
      if (!succeeded(receipt)) exceptions.push([index, { reason: receipt.reason, detail: receipt.detail }]);
      else if (receipt.isDuplicate) exceptions.push([index, receipt]);
    });
    // A full store refuses whole batches with nearly the same message, so those records are worth compressing.
    const packed = exceptions.length === 0 ? null : deflateSync(JSON.stringify(exceptions));
    const record = { key: identity.key, fingerprint: identity.fingerprint, madeAt, firstTaskId, exceptions: packed };
    this.#byKey.set(record.key, record);
    this.#ledger.remember(record);
  }
}

/** Returns the results that a request was given when it was carried out. */
export function receiptsOf(record: RequestRecord, items: readonly Item[]): Result<Receipt>[] {
  const { madeAt, firstTaskId } = record;
  const exceptions = new Map(record.exceptions && (JSON.parse(String(inflateSync(record.exceptions))) as Exception[]));
  return items.map((item, index) => {
    const exception = exceptions.get(index);
    if (exception !== undefined) {
      return "reason" in exception ? new ServiceError(exception.reason, exception.detail) : exception;
    }
    if (!succeeded(item)) return item;
    const name = item.spec.name || generatedName(firstTaskId + index);
    return { name, eta: etaOf(item.spec, madeAt, Infinity), isDuplicate: false };
  });
}
