import { createRoot } from "react-dom/client";
import { App } from "./app";
import { acceptSignInLinks } from "./session/key";

acceptSignInLinks();
createRoot(document.getElementById("app") as HTMLElement).render(<App />);
