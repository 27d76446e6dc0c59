export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f8; --card: #fff; --line: #e2e5eb; --text: #1a2130; --faint: #626c7f;
  --blue: #2563eb; --green: #0b8259; --amber: #b25e09; --red: #cf2e3e; --violet: #7c4ddb;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f131a; --card: #181e28; --line: #2a3240; --text: #e5e9f0; --faint: #94a0b4;
    --blue: #6ea0ff; --green: #41c996; --amber: #f0ab4b; --red: #ff7582; --violet: #b391ff;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  max-width: 1280px; margin: 0 auto; padding: 20px 24px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
}
header, .heading { display: flex; flex-wrap: wrap; gap: 4px 12px; align-items: baseline; justify-content: space-between; }
header { margin-bottom: 14px; }
h1, h2, h3, p { margin: 0; }
h1 { font-size: 20px; }
h2 { font-size: 17px; margin-top: 6px; }
h3 { font-size: 14px; }
a { color: var(--blue); font-weight: 600; text-decoration: none; }
code { font: 12.5px ui-monospace, monospace; overflow-wrap: anywhere; unicode-bidi: isolate; }
main, #detail, .plots, form { display: grid; gap: 12px; grid-template-columns: minmax(0, 1fr); }
main.stale { opacity: .45; }
form { max-width: 360px; margin: 14vh auto; }
input, button { padding: 6px 10px; border: 1px solid var(--line); border-radius: 6px; font: inherit; }
button { background: var(--blue); color: var(--card); font-weight: 600; cursor: pointer; }
.card { padding: 12px 16px; overflow-x: auto; background: var(--card); border: 1px solid var(--line); border-radius: 10px; }
.plots { grid-template-columns: repeat(auto-fit, minmax(280px, 1fr)); }
.plots .card { display: grid; grid-template-rows: auto 1fr auto; }
.advice { border-left: 4px solid; }
.advice span { color: var(--text); }
table { width: 100%; border-collapse: collapse; }
th { color: var(--faint); font-size: 12px; font-weight: 500; }
th, td { padding: 5px 8px; text-align: left; white-space: nowrap; }
td { border-top: 1px solid var(--line); }
td.sql { width: 100%; min-width: 260px; white-space: normal; }
.number { text-align: right; }
tr.selected { background: color-mix(in srgb, var(--blue) 8%, transparent); }
.badge { padding: 2px 9px; border-radius: 10px; font-size: 12px; font-weight: 600; background: color-mix(in srgb, currentColor 13%, transparent); }
.legend { display: flex; flex-wrap: wrap; gap: 0 12px; font-size: 12px; }
svg { display: block; width: 100%; margin-top: 6px; }
svg text { fill: var(--faint); font-size: 10px; }
.grid { stroke: var(--line); }
.trace { fill: none; stroke: currentColor; stroke-width: 1.5; stroke-linejoin: round; stroke-linecap: round; }
.area { fill: currentColor; opacity: .1; }
.faint { color: var(--faint); } .blue { color: var(--blue); } .green { color: var(--green); }
.amber { color: var(--amber); } .red { color: var(--red); } .violet { color: var(--violet); }
`;
