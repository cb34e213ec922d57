import type { AdminService } from "../../../gen/leasehold/v1/admin_service_pb.js";
import type { Context } from "../../engine/context.js";
import type { StreamHandlers } from "../service.js";

export function adminStreams({ store }: Context): StreamHandlers<typeof AdminService> {
  return {
    async *backupStore(_request, { signal }) {
      for await (const { data, totalBytes } of store.backup(signal)) yield { data, totalBytes: BigInt(totalBytes) };
    },
  };
}
