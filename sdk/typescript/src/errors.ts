// The one error type of the SDK, and which failures are worth another try.

/** The `error` of a response, receipt or frame. */
export interface ErrorBody {
  code: string;
  message: string;
  field?: string;
  limit?: string;
}

/** A refusal by the server, or a failure to reach it. */
export class NexxusError extends Error {
  override name = "NexxusError";
  /** The server's stable code, or one of the SDK's: `network`, `signed_out`, `closed`, `storage`. */
  declare readonly code: string;
  /** The field at fault, if there is one. */
  declare readonly field?: string;
  /** The name of the limit that was passed, if one was. */
  declare readonly limit?: string;
  /** The HTTP status, if the error was a whole response. */
  declare readonly status?: number;
  /** How long the server asked us to wait. */
  declare readonly retryAfterMs?: number;

  constructor({ code, message, field, limit }: ErrorBody, status?: number, retryAfterMs?: number) {
    super(message);
    Object.assign(this, { code, field, limit, status, retryAfterMs });
  }
}

/** Makes an error that arose in the SDK. */
export const failure = (code: string, message: string): NexxusError => new NexxusError({ code, message });

/** Whether the trouble is of a kind that goes away by itself. */
export const isPassing = ({ code }: ErrorBody): boolean => /^(network|unavailable|internal|rate_limited)$/.test(code);

/** Whether the server has refused the request itself, so that sending it again is pointless. */
export const isFinal = (error: unknown): error is NexxusError =>
  error instanceof NexxusError && !isPassing(error) && !/^(unauthorized|token_expired|signed_out)$/.test(error.code);

/** How long to wait before retry number `attempt`. Jitter spreads out the crowd after a restart. */
export const backoffMs = (attempt: number, error?: unknown): number =>
  Math.max(
    Math.min(250 * 2 ** attempt, 10_000) * (0.5 + Math.random() / 2),
    (error as NexxusError | undefined)?.retryAfterMs ?? 0,
  );
