/** The rows that a maintenance job handles in one transaction. It is small, so that API calls can run in between. */
export const ROWS_PER_STEP = 500;

/** The queues that it handles in one transaction, where each needs a query of its own. */
export const QUEUES_PER_STEP = 50;
