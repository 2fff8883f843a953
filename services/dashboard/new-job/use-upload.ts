import { useMutation, useMutationState, useQueryClient } from "@tanstack/react-query";
import { useEffect, useRef, useState } from "react";
import type { Artifact, TransferProgress } from "../../api";
import type { SourceKind } from "../../compression/sources/source";
import { useSession } from "../session/session";
import { filesToUpload } from "./picked-files";

const mutationKey = ["upload"];

/** The state of all the form's uploads. A failed one counts until its field is settled. */
export function useUploads(): { isUploading: boolean; hasFailedUpload: boolean } {
  const statuses = useMutationState({
    filters: { mutationKey },
    select: ({ state }) => state.status,
  });
  return { isUploading: statuses.includes("pending"), hasFailedUpload: statuses.includes("error") };
}

/** The last news of an upload, and when it came. */
export type UploadProgress = TransferProgress & { at: number };

interface Upload {
  start: (picked: File[]) => void;
  /** Ends a running upload, and dismisses a failed one. */
  stop: () => void;
  isPending: boolean;
  progress?: UploadProgress;
  error?: string;
}

export function useUpload(kind: SourceKind, onDone: (artifact: Artifact) => void): Upload {
  const { patientClient } = useSession();
  const queries = useQueryClient();
  const [progress, setProgress] = useState<UploadProgress>();
  const running = useRef<AbortController>(undefined);
  // What has arrived is kept, and picking the same files again sends only the rest.
  useEffect(() => () => running.current?.abort(), []);

  const { mutate, reset, isPending, error } = useMutation({
    mutationKey,
    // The form must forget an upload as soon as its field does.
    gcTime: 0,
    async mutationFn(picked: File[]): Promise<Artifact | undefined> {
      const { signal } = (running.current = new AbortController());
      const onProgress = (news: TransferProgress): void => setProgress({ ...news, at: Date.now() });
      setProgress(undefined);
      try {
        const upload = await filesToUpload(picked, kind);
        // Small files report only once they have arrived, and the wait for them must show too.
        const [{ path, bytes }] = upload.files;
        onProgress({ path, bytes, activity: "sending", done: 0 });
        const artifact = await patientClient.upload({ kind, ...upload }, { onProgress, signal });
        return signal.aborted ? undefined : artifact;
      } catch (cause) {
        if (signal.aborted) return undefined;
        throw cause;
      }
    },
    onSuccess(artifact) {
      if (artifact) onDone(artifact);
      void queries.invalidateQueries({ queryKey: ["artifacts"] });
    },
  });

  function stop(): void {
    running.current?.abort();
    reset();
  }
  return { start: mutate, stop, isPending, progress, error: error?.message };
}
