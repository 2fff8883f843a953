/** What stands in for content that is absent, on its way, or out of reach. */
import type { ReactNode } from "react";

export function Empty({ title, children }: { title: string; children?: ReactNode }): ReactNode {
  return (
    <div className="empty">
      <strong>{title}</strong>
      {children && <p>{children}</p>}
    </div>
  );
}

interface NoticeProps {
  tone: "info" | "warning" | "error";
  children: ReactNode;
}

export function Notice({ tone, children }: NoticeProps): ReactNode {
  return (
    <p className={`notice ${tone}`} role={tone === "error" ? "alert" : undefined}>
      {children}
    </p>
  );
}

export function Loading(): ReactNode {
  return (
    <div className="empty loading" role="status">
      Loading…
    </div>
  );
}

interface LoadedProps<Data> {
  query: { data: Data | undefined; error: Error | null; failureReason: Error | null };
  children: (data: Data) => ReactNode;
}

/** Data that has come once stays through an outage, under the shell's banner. */
export function Loaded<Data>({ query, children }: LoadedProps<Data>): ReactNode {
  const { data, error, failureReason } = query;
  if (error) return <Notice tone="error">{error.message}</Notice>;
  if (data !== undefined) return children(data);
  if (failureReason) return <Notice tone="error">{failureReason.message} Trying again.</Notice>;
  return <Loading />;
}
