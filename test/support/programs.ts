import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** Starts a program. `output` grows with what it prints, and `done` gives that with its exit code. */
export function startProgram(command, args, { input, ...options } = {}) {
  const child = spawn(command, args, options);
  child.stdin.end(input);
  const program = { output: "", pid: child.pid, close: (signal) => child.kill(signal) };
  for (const stream of [child.stdout, child.stderr])
    stream.on("data", (text) => (program.output += text));
  program.done = new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code) => resolve({ code, output: program.output }));
  });
  child.on("close", () => Object.assign(program, { ended: true }));
  return program;
}

/** Gives the program's output, or throws it if the program fails. */
export async function runProgram(command, args, options) {
  const { code, output } = await startProgram(command, args, options).done;
  if (code !== 0) throw new Error(`${command} ${args.join(" ")} exited with ${code}:\n${output}`);
  return output;
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Resolves when a child process takes connections on this port of loopback. */
export async function untilListening(child, port) {
  for (let listening = false; !listening; await sleep(50)) {
    if (child.exitCode !== null) throw new Error(`${child.spawnfile} did not start`);
    const probe = connect(port, "127.0.0.1");
    listening = await once(probe, "connect").then(
      () => true,
      () => false,
    );
    probe.destroy();
  }
}
