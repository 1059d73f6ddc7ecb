// One form for signing in and for creating an account.

import { type SubmitEvent, useState } from "react";
import { nexxus } from "./nexxus.js";

export function SignIn() {
  const [problem, setProblem] = useState("");
  const [busy, setBusy] = useState(false);

  async function submit(event: SubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    const form = new FormData(event.currentTarget, event.nativeEvent.submitter);
    const action = form.get("action") === "register" ? "register" : "login";
    setBusy(true);
    try {
      await nexxus[action](String(form.get("username")), String(form.get("password")));
    } catch (error) {
      setProblem((error as Error).message);
    }
    setBusy(false);
  }

  return (
    <form className="sign-in" onSubmit={submit}>
      <h1>Nexxus chat</h1>
      <p>Create two accounts, one in a private window, and talk to yourself.</p>
      <label>
        Username
        <input name="username" autoComplete="username" required />
      </label>
      <label>
        Password
        <input name="password" type="password" autoComplete="current-password" required />
      </label>
      <p className="problem" role="alert">
        {problem}
      </p>
      <div className="actions">
        <button type="submit" className="primary" disabled={busy}>
          Sign in
        </button>
        <button type="submit" name="action" value="register" disabled={busy}>
          Create account
        </button>
      </div>
    </form>
  );
}
