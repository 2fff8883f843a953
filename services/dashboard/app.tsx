import type { ReactNode } from "react";
import { HashRouter, Link, Navigate, Route, Routes } from "react-router";
import { ApiPage } from "./api-docs/api-page";
import { ArtifactPage } from "./artifacts/artifact-page";
import { ArtifactsPage } from "./artifacts/artifacts-page";
import { ComparePage } from "./compare/compare-page";
import { JobPage } from "./job/job-page";
import { JobsPage } from "./jobs/jobs-page";
import { NewJobPage } from "./new-job/new-job-page";
import { Page } from "./parts/page";
import { Empty } from "./parts/states";
import { PlaygroundPage } from "./playground/playground-page";
import { storedKey } from "./session/key";
import { SessionProvider } from "./session/session";
import { SignIn } from "./session/sign-in";
import { useStored } from "./session/stored";
import { useTheme } from "./session/theme";
import { Shell } from "./shell";
import { WorkersPage } from "./workers/workers-page";

function NoSuchPage(): ReactNode {
  return (
    <Page title="No such page">
      <Empty title="Nothing is at this address.">
        <Link to="/jobs">Go to the jobs</Link>
      </Empty>
    </Page>
  );
}

/** Pages live after the #, so that the gateway serves one file and any path prefix works. */
export function App(): ReactNode {
  const key = useStored(storedKey);
  useTheme();
  if (!key) return <SignIn />;
  return (
    <SessionProvider key={key} apiKey={key}>
      <HashRouter useTransitions={false}>
        <Routes>
          <Route element={<Shell />}>
            <Route index element={<Navigate to="/jobs" replace />} />
            <Route path="jobs" element={<JobsPage />} />
            <Route path="jobs/:id" element={<JobPage />} />
            <Route path="new" element={<NewJobPage />} />
            <Route path="compare" element={<ComparePage />} />
            <Route path="artifacts" element={<ArtifactsPage />} />
            <Route path="artifacts/:id" element={<ArtifactPage />} />
            <Route path="playground" element={<PlaygroundPage />} />
            <Route path="workers" element={<WorkersPage />} />
            <Route path="api" element={<ApiPage />} />
            <Route path="*" element={<NoSuchPage />} />
          </Route>
        </Routes>
      </HashRouter>
    </SessionProvider>
  );
}
