// The server draws the bar and the page's script moves it between updates, so both need this rule.

/** How full the bar is for a job that reports nothing. It stops short of the end, which only the job can promise. */
export const estimatedShare = ({ worked, usual }: { worked: number; usual: number }): number =>
  0.95 * Math.min(worked / Math.max(usual, 1), 1)
