/** What surrounds every page. */
import { useEffect, useRef, type ReactNode } from "react";
import { Link, NavLink, Outlet, useLocation } from "react-router";
import { useOutage } from "./data/outage";
import { Fallback } from "./parts/fallback";
import { signOut } from "./session/key";
import { useSession } from "./session/session";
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

export function Shell(): ReactNode {
  const { identity, maySubmit } = useSession();
  const { pathname } = useLocation();
  const main = useRef<HTMLElement>(null);
  const shown = useRef(pathname);

  // As after a page load, reading and tabbing go on from the top of the new page.
  useEffect(() => {
    if (shown.current === pathname) return;
    shown.current = pathname;
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [pathname]);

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
        <Fallback key={pathname}>
          <Outlet />
        </Fallback>
      </main>
    </>
  );
}
