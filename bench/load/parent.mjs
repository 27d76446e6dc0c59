/** Answers each message from the harness. A throw ends the process, and the harness shows it. */
export function answerParent(answer) {
  process.on("message", async (message) => process.send(await answer(message)));
  // An orderly exit, so that a CPU profile is written.
  process.on("SIGTERM", () => process.exit());
}
