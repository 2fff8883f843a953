import type { ComponentProps, ReactNode } from "react";
import type { Artifact } from "../../api";
import { whyWithheld } from "../../api/acceptance";
import { formatBytes } from "../../compression/quantities";
import { useArtifact } from "../data/queries";
import { useSession } from "../session/session";
import { bytesUnder, exportsIn } from "./contents";

/** Behind a proxy, the page knows the gateway's scheme and path better than the gateway does. */
export function DownloadLink({ url, ...rest }: { url: string } & ComponentProps<"a">): ReactNode {
  const { client } = useSession();
  const route = /^[^?]*?(\/v1\/downloads\/.*)$/.exec(url)?.[1];
  return <a href={route ? client.url + route : url} download {...rest} />;
}

export function Download({ artifact }: { artifact: Artifact }): ReactNode {
  if (whyWithheld(artifact)) return null;
  return (
    <DownloadLink className="button primary" url={artifact.archiveUrl}>
      Download{exportsIn(artifact).length > 0 && " with exports"} (
      {formatBytes(bytesUnder(artifact))})
    </DownloadLink>
  );
}

export function DownloadById({ id }: { id: string }): ReactNode {
  const { data } = useArtifact(id);
  return data && <Download artifact={data} />;
}
