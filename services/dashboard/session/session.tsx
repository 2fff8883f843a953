import { QueryClientProvider, useQuery } from "@tanstack/react-query";
import { createContext, use, useMemo, useState, type ReactNode } from "react";
import type { Client, Identity } from "../../api";
import { newQueryClient } from "../data/query-client";
import { Loaded } from "../parts/states";
import { clientFor, KEY_REFUSED, signOut, storedKey } from "./key";

export interface Session {
  /** Fails at once, so that the page can say so. */
  client: Client;
  /** Waits out any outage: for streams and uploads. */
  patientClient: Client;
  identity: Identity;
  maySubmit: boolean;
  mayDelete: boolean;
}

const SessionContext = createContext<Session | undefined>(undefined);

export function useSession(): Session {
  const session = use(SessionContext);
  if (!session) throw new Error("A page was drawn outside the SessionProvider.");
  return session;
}

interface Props {
  apiKey: string;
  children: ReactNode;
}

function Identified({ apiKey, children }: Props): ReactNode {
  const client = useMemo(() => clientFor(apiKey, { patienceSeconds: 0 }), [apiKey]);
  const patientClient = useMemo(() => clientFor(apiKey, { patienceSeconds: Infinity }), [apiKey]);
  const query = useQuery({ queryKey: ["identity"], queryFn: () => client.identity() });
  const identity = query.data;
  if (!identity) {
    return (
      <main>
        <Loaded query={query}>{() => null}</Loaded>
      </main>
    );
  }
  const rights = { maySubmit: identity.role !== "read", mayDelete: identity.role === "admin" };
  return (
    <SessionContext value={{ client, patientClient, identity, ...rights }}>
      {children}
    </SessionContext>
  );
}

/** Each key has a cache of its own, so that no project's data outlives its sign-in. */
export function SessionProvider(props: Props): ReactNode {
  function onUnauthorized(): void {
    // The refusal of an earlier key may arrive after the next key has signed in.
    if (storedKey.get() === props.apiKey) signOut(KEY_REFUSED);
  }
  const [queryClient] = useState(() => newQueryClient(onUnauthorized));
  return (
    <QueryClientProvider client={queryClient}>
      <Identified {...props} />
    </QueryClientProvider>
  );
}
