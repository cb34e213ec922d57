/** "unknown": the call broke off, and may or may not have been carried out. */
export type Verdict = "ok" | "refused" | "unknown";

/** Times are the machine's clock, which the servers and the database share. */
interface Call {
  /** The number in the task's payload, which no other enqueue has. */
  readonly task: number;
  readonly start: number;
  readonly end: number;
}

export interface Enqueue extends Call {
  readonly verdict: Verdict;
  /** `queue/name`, if the name is known. */
  readonly name: string | undefined;
  /** True if it was refused because it did not fit under the storage limit. */
  readonly isOverLimit?: boolean;
  /** The same for the items of one call, whose task numbers give their order. */
  readonly batch?: number;
  readonly queue?: string;
  readonly tag?: string;
}

export interface Lease extends Call {
  readonly name: string;
  readonly attempt: number;
  readonly token: string;
  readonly expires: number;
  readonly queue?: string;
  readonly tag?: string;
}

/** Something that the holder of a token asked for. */
export interface Use extends Call {
  readonly kind: "extend" | "release" | "fail" | "delete";
  readonly token: string;
  readonly verdict: Verdict;
  /** When the lease ends, if this is an extension that succeeded. */
  readonly expires?: number;
}

export interface Delivery {
  readonly task: number;
  readonly name: string;
  readonly status: number;
}

export interface StorageReading {
  readonly usedBytes: number;
  readonly limitBytes: number;
  /** The sizes of all the listed tasks, added up. Only when nothing else was going on. */
  readonly listedBytes?: number;
}

/** All that the producers, workers and handlers were told. It ends after the queues have been drained. */
export interface History {
  readonly enqueues: Enqueue[];
  readonly leases: Lease[];
  readonly uses: Use[];
  readonly deliveries: Delivery[];
  readonly storage: StorageReading[];
}

export function hasReachedLimit({ enqueues }: History): boolean {
  return enqueues.some(({ isOverLimit }) => isOverLimit);
}

export function emptyHistory(): History {
  return { enqueues: [], leases: [], uses: [], deliveries: [], storage: [] };
}

/** Until when the holder could count on its lease. */
export function heldUntil(lease: Lease, uses: readonly Use[]): number {
  const promised = Math.max(lease.expires, ...uses.map((use) => use.expires ?? 0));
  const releases = uses.filter((use) => (use.kind === "release" || use.kind === "fail") && use.verdict !== "refused");
  return Math.min(promised, ...releases.map((use) => use.start));
}
