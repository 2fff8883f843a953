/** What surrounds every page. */
import { useRef, type ReactNode } from "react";
import { Link, NavLink, Outlet, useLocation } from "react-router";
import { useOutage } from "./data/outage";
import { useKeptFocus } from "./navigation/focus";
import { usePlace } from "./navigation/place";
import { Fallback } from "./parts/fallback";
import { Notice } from "./parts/states";
import { refusedLink, signOut } from "./session/key";
import { useSession } from "./session/session";
import { useStored } from "./session/stored";
import { ThemePicker } from "./session/theme";

const SECTIONS = {
  "/jobs": "Jobs",
  "/compare": "Compare",
  "/artifacts": "Artifacts",
  "/playground": "Playground",
  "/workers": "Workers",
  "/api": "API",
};

function OutageBanner(): ReactNode {
  const outage = useOutage();
  return (
    <div role="status" className="outage">
      {outage && (
        <p>
          <strong>Disconnected.</strong> {outage.message} Trying again. What is shown may be out of
          date.
        </p>
      )}
    </div>
  );
}

function RefusedLink(): ReactNode {
  const { project } = useSession().identity;
  const reason = useStored(refusedLink);
  if (!reason) return null;
  return (
    <div className="dismissible">
      <Notice tone="error">
        The sign-in link did not work. {reason} You are still signed in to {project}.
      </Notice>
      <button onClick={() => refusedLink.set("")}>Dismiss</button>
    </div>
  );
}

export function Shell(): ReactNode {
  const { identity, maySubmit } = useSession();
  const { pathname } = useLocation();
  const main = useRef<HTMLElement>(null);
  usePlace(main);
  useKeptFocus(main);

  return (
    <>
      <header className="top">
        <button className="skip" onClick={() => main.current?.focus()}>
          Skip to the content
        </button>
        <Link to="/jobs" className="brand">
          <img src="icon.svg" alt="" width={22} height={22} /> Espalier
        </Link>
        <nav aria-label="Sections">
          {Object.entries(SECTIONS).map(([path, name]) => (
            <NavLink key={path} to={path}>
              {name}
            </NavLink>
          ))}
          {maySubmit && <NavLink to="/new">New job</NavLink>}
        </nav>
        <div className="account">
          <span className="quiet wide-only" title="The key's project and role">
            {identity.project} · {identity.role}
          </span>
          <ThemePicker />
          <button onClick={() => signOut()}>Sign out</button>
        </div>
      </header>
      <OutageBanner />
      <main ref={main} tabIndex={-1}>
        <RefusedLink />
        <Fallback key={pathname}>
          <Outlet />
        </Fallback>
      </main>
    </>
  );
}
