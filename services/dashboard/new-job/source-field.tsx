import { useId, useRef, type ChangeEvent, type ReactNode } from "react";
import { formatBytes } from "../../compression/quantities";
import type { SourceKind } from "../../compression/sources/source";
import { sizeOf } from "../artifacts/contents";
import { useArtifacts } from "../data/queries";
import { useNow } from "../data/timers";
import { Field, type FieldProps } from "../parts/field";
import { Notice } from "../parts/states";
import { useSession } from "../session/session";
import { isFolder } from "./picked-files";
import { sourceOf } from "./typed-values";
import { useUpload, type UploadProgress } from "./use-upload";

/** React's types lack the attribute. */
const PICKS_FOLDER = { webkitdirectory: "" };

/** A part takes less than this on a good connection. */
const QUIET_SECONDS = 4;

function Transfer({ progress }: { progress: UploadProgress }): ReactNode {
  const { path, activity, done, bytes, at } = progress;
  const isWaiting = useNow() - at > 1000 * QUIET_SECONDS;
  return (
    <>
      <div className="job-progress">
        <progress value={done} max={bytes || 1} aria-label="Upload" />
        <span>
          {activity} {path}: {formatBytes(done)} of {formatBytes(bytes)}
        </span>
      </div>
      <div role="status">
        {isWaiting && (
          <Notice tone="warning">
            Waiting for the gateway. The connection is slow or lost, and the upload keeps trying.
          </Notice>
        )}
      </div>
    </>
  );
}

interface Props extends FieldProps {
  kind: SourceKind;
  value: string;
  placeholder?: string;
  onChange: (source: string) => void;
}

/** A source, which is typed, chosen from the earlier uploads, or uploaded now. */
export function SourceField({ kind, value, placeholder, onChange, ...field }: Props): ReactNode {
  const { maySubmit } = useSession();
  const listId = useId();
  const picker = useRef<HTMLInputElement>(null);
  const upload = useUpload(kind, ({ id }) => onChange(`artifact:${id}`));
  const known = useArtifacts({ kind }).data?.items ?? [];
  const chosen = known.find(({ id }) => `artifact:${id}` === sourceOf(value.trim()));
  const action = isFolder(kind) ? "Upload a folder" : "Upload a file";

  function onPick({ target }: ChangeEvent<HTMLInputElement>): void {
    const picked = [...(target.files ?? [])];
    // Clearing the input lets the same files be picked again.
    target.value = "";
    if (picked.length > 0) upload.start(picked);
  }

  const dismissal = (
    <div className="actions start">
      <button type="button" className="subtle" onClick={upload.stop}>
        {value.trim() ? "Keep what the field holds" : "Leave the field empty"}
      </button>
    </div>
  );
  return (
    <Field
      {...field}
      hint={chosen ? `${chosen.name}, ${sizeOf(chosen)}` : field.hint}
      error={upload.error ?? field.error}
      footer={upload.error && dismissal}
    >
      {(control) => (
        <>
          <div className="with-button">
            <input
              {...control}
              {...{ value, placeholder }}
              list={listId}
              autoComplete="off"
              spellCheck={false}
              onChange={({ target }) => {
                upload.stop();
                onChange(target.value);
              }}
            />
            {maySubmit && (
              <button
                type="button"
                aria-label={`${upload.isPending ? "Stop the upload" : action}: ${field.label}`}
                onClick={upload.isPending ? upload.stop : () => picker.current?.click()}
              >
                {upload.isPending ? "Stop the upload" : action}
              </button>
            )}
          </div>
          <datalist id={listId}>
            {known.map(({ id, name }) => (
              <option key={id} value={`artifact:${id}`} label={name} />
            ))}
          </datalist>
          {maySubmit && (
            <input
              ref={picker}
              type="file"
              hidden
              onChange={onPick}
              {...(isFolder(kind) && PICKS_FOLDER)}
            />
          )}
          {upload.isPending && upload.progress && <Transfer progress={upload.progress} />}
        </>
      )}
    </Field>
  );
}
