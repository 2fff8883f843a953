import { useState, type ReactNode, type SyntheticEvent } from "react";
import { Field } from "../parts/field";
import { signIn, signOutReason, whyRefused } from "./key";
import { useStored } from "./stored";

export function SignIn(): ReactNode {
  const [key, setKey] = useState("");
  const reason = useStored(signOutReason);

  async function submit(event: SyntheticEvent): Promise<void> {
    event.preventDefault();
    const refusal = key.trim() ? await whyRefused(key.trim()) : "Paste a key.";
    if (refusal) signOutReason.set(refusal);
    else signIn(key.trim());
  }

  return (
    <main className="sign-in">
      <title>Sign in · Espalier</title>
      <form className="panel column" onSubmit={(event) => void submit(event)}>
        <h1 className="brand">
          <img src="icon.svg" alt="" width={28} height={28} /> Espalier
        </h1>
        <Field label="API key" error={reason}>
          {(control) => (
            <input
              {...control}
              type="password"
              autoComplete="current-password"
              autoFocus
              value={key}
              onChange={({ target }) => setKey(target.value)}
            />
          )}
        </Field>
        <button className="primary">Sign in</button>
        <p className="quiet">
          <code>espalier up</code> prints a link that signs in, and{" "}
          <code>espalier keys create</code> makes a key. This browser keeps it until you sign out.
        </p>
      </form>
    </main>
  );
}
