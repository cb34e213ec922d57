import { setFlagsFromString } from "node:v8";

export const COLLECTOR_FLAGS = [
  // After a burst of requests, V8 would create their objects directly in the old generation. Once dead, those objects
  // keep the young objects of every later request alive, which doubles the time that push spends in collections.
  "--no-allocation-site-pretenuring",
  // By default the heap may grow fourfold between two full collections. Only such a collection frees the native memory
  // of finished gRPC calls, so a server that is busy with unary calls would hold about 100 MB more.
  "--heap-growing-percent=100",
];

/** Adapts V8's garbage collector to a server. The flags affect the whole process, so an embedded server sets none. */
export function tuneGarbageCollector(): void {
  for (const flag of COLLECTOR_FLAGS) setFlagsFromString(flag);
}
