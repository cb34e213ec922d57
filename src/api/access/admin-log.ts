import type { DescMethod } from "@bufbuild/protobuf";
import { ServiceError, succeeded, toResult } from "../../core/errors.js";
import type { Caller } from "../../core/queues/principal.js";
import type { Log, LogFields } from "../../core/runtime/log.js";
import type { StreamHandler, UnaryHandler } from "../service.js";
import type { ActionFields, AdminAction } from "./admin-actions.js";

/** No valid name or tag is longer than this. */
const LONGEST_TEXT = 500;
const LONGEST_LIST = 20;

export interface AdminLog {
  unary(handler: UnaryHandler, caller: Caller): UnaryHandler;
  stream(handler: StreamHandler, caller: Caller): StreamHandler;
}

/** Writes a line for each call of one method that is an admin action, whichever API or transport the call came by. */
export function adminLog(log: Log, method: DescMethod, action: AdminAction): AdminLog {
  function logSuccess(caller: Caller, request: unknown, result?: ActionFields): void {
    log.info(fieldsOf(caller, request, result), "an admin action was done");
  }

  function logFailure(caller: Caller, request: unknown, error: unknown): void {
    const known = error instanceof ServiceError ? error : undefined;
    // Other errors' details stay out of the log, because they may quote a task's URL or any part of the request.
    const cause = action.worksInSteps ? known?.detail : undefined;
    const fields = fieldsOf(caller, request, { reason: known?.reason ?? "INTERNAL", cause });
    log.warn(fields, "an admin action failed");
  }

  function fieldsOf({ email }: Caller, request: unknown, result?: ActionFields): LogFields {
    const target = toResult(() => action.target?.(request));
    return {
      principal: email || "anonymous",
      action: method.name,
      service: method.parent.typeName,
      ...shortened({ ...(succeeded(target) ? target : {}), ...result }),
    };
  }

  return {
    /** Wraps a handler so that its call is logged when it ends. */
    unary(handler: UnaryHandler, caller: Caller): UnaryHandler {
      return async (request, call) => {
        const response = await handler(request, call).catch((error: unknown) => {
          logFailure(caller, request, error);
          throw error;
        });
        logSuccess(caller, request, action.result?.(response));
        return response;
      };
    },

    /** Wraps a handler so that its call is logged at the first message, because the caller may never read the last. */
    stream(handler: StreamHandler, caller: Caller): StreamHandler {
      return async function* (request, call) {
        let isLogged = false;
        try {
          for await (const message of handler(request, call)) {
            if (!isLogged) logSuccess(caller, request);
            isLogged = true;
            yield message;
          }
        } catch (error) {
          if (!isLogged) logFailure(caller, request, error);
          throw error;
        }
      };
    },
  };
}

/** Bounds the length of a line, because a request that was refused may hold names of any length and number. */
function shortened(fields: ActionFields): LogFields {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  return Object.fromEntries(
    given.map(([key, value]) => {
      if (typeof value === "string") return [key, shortText(value)];
      return [key, typeof value === "object" ? shortList(value) : value];
    }),
  );
}

function shortText(text: string): string {
  return text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}...` : text;
}

function shortList(list: readonly string[]): string[] {
  const shown = list.slice(0, LONGEST_LIST).map(shortText);
  return list.length > LONGEST_LIST ? [...shown, `and ${list.length - LONGEST_LIST} more`] : shown;
}
