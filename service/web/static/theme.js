// Light or dark: the system's choice, until the button says otherwise. It runs before the first paint.
{
  const system = matchMedia("(prefers-color-scheme: dark)");
  const usual = () => (system.matches ? "dark" : "light");
  const KEY = "cellgauge-theme";
  let chosen = null;
  try {
    chosen = localStorage.getItem(KEY);
  } catch {} // Storage may be forbidden, and then the choice lasts for this visit.

  const apply = () => {
    document.documentElement.dataset.theme = chosen ?? usual();
    dispatchEvent(new Event("themechange"));
  };
  system.addEventListener("change", apply);
  addEventListener("click", (event) => {
    if (event.target.id !== "theme") return;
    const other = (chosen ?? usual()) === "dark" ? "light" : "dark";
    chosen = other === usual() ? null : other;
    apply();
    try {
      chosen ? localStorage.setItem(KEY, chosen) : localStorage.removeItem(KEY);
    } catch {}
  });
  apply();
}
