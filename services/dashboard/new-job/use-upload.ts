import { useIsMutating, useMutation, useQueryClient } from "@tanstack/react-query";
import { useEffect, useRef, useState } from "react";
import type { Artifact, TransferProgress } from "../../api";
import type { SourceKind } from "../../compression/sources/source";
import { useSession } from "../session/session";
import { filesToUpload } from "./picked-files";

const mutationKey = ["upload"];

export function useIsUploading(): boolean {
  return useIsMutating({ mutationKey }) > 0;
}

interface Upload {
  start: (picked: File[]) => void;
  stop: () => void;
  isPending: boolean;
  progress?: TransferProgress;
  error?: string;
}

export function useUpload(kind: SourceKind, onDone: (artifact: Artifact) => void): Upload {
  const { patientClient } = useSession();
  const queries = useQueryClient();
  const [progress, onProgress] = useState<TransferProgress>();
  const running = useRef<AbortController>(undefined);
  // What has arrived is kept, and picking the same files again sends only the rest.
  useEffect(() => () => running.current?.abort(), []);

  const { mutate, reset, isPending, error } = useMutation({
    mutationKey,
    async mutationFn(picked: File[]) {
      const { signal } = (running.current = new AbortController());
      onProgress(undefined);
      const upload = await filesToUpload(picked, kind);
      return patientClient.upload({ kind, ...upload }, { onProgress, signal });
    },
    onSuccess(artifact) {
      onDone(artifact);
      void queries.invalidateQueries({ queryKey: ["artifacts"] });
    },
  });

  function stop(): void {
    running.current?.abort();
    reset();
  }
  return { start: mutate, stop, isPending, progress, error: error?.message };
}
