// Launches lwm2m-sms through go-plugin's handshake. docs/reference/grpc-api.md explains each step.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

/** @import { ProtoGrpcType } from "./types/gateway.js" */
/** @import { GatewayServiceClient } from "./types/lwm2msms/v1/GatewayService.js" */

const definition = protoLoader.loadSync("lwm2msms/v1/gateway.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  longs: String,
  enums: String,
  defaults: true,
  oneofs: true,
});
const { lwm2msms } = /** @type {ProtoGrpcType} */ (/** @type {unknown} */ (grpc.loadPackageDefinition(definition)));

/**
 * Starts the plugin, which exits by itself if this process dies.
 * @param {string} program
 * @param {string[]} flags those of "lwm2m-sms serve"
 * @returns {Promise<{gateway: GatewayServiceClient, close: () => Promise<void>}>}
 */
export async function launch(program, flags) {
  // Without mutual TLS, only this directory's mode 0700 keeps others off the socket.
  const dir = mkdtempSync(join(tmpdir(), "lwm2m-sms"));
  process.on("exit", () => rmSync(dir, { recursive: true, force: true }));
  const child = spawn(program, ["serve", ...flags], {
    env: { ...process.env, LWM2M_SMS_PLUGIN: "lwm2msms", PLUGIN_PROTOCOL_VERSIONS: "1", PLUGIN_UNIX_SOCKET_DIR: dir },
    stdio: ["ignore", "pipe", "inherit"],
    // In our process group it would get our SIGTERM too, and close's would then cut its drain short.
    detached: true,
  });
  const exited = once(child, "exit");
  const [line] = await Promise.race([
    once(createInterface({ input: child.stdout }), "line"),
    exited.then(([status]) => Promise.reject(new Error(`${program} ended at its start with status ${status}`))),
  ]);
  const [core, version, network, address, protocol] = line.split("|");
  // With no version in common the plugin still announces one.
  if (core !== "1" || version !== "1" || protocol !== "grpc") {
    child.kill();
    throw new Error(`unexpected handshake ${JSON.stringify(line)}`);
  }
  const target = network === "unix" ? `unix:${address}` : address;
  const gateway = new lwm2msms.v1.GatewayService(target, grpc.credentials.createInsecure());
  return {
    gateway,
    async close() {
      child.kill("SIGTERM"); // it finishes the sends under way first
      await exited;
      gateway.close();
    },
  };
}

/**
 * Turns a unary call into a promise.
 * @template T
 * @param {(done: (error: grpc.ServiceError | null, response?: T) => void) => unknown} start
 * @returns {Promise<T>}
 */
export function call(start) {
  return new Promise((resolve, reject) => {
    start((error, response) => (error ? reject(error) : resolve(/** @type {T} */ (response))));
  });
}

/**
 * Reports whether the gateway refused a call, rather than being away.
 * @param {unknown} error
 */
export function refused(error) {
  const { code } = /** @type {grpc.ServiceError} */ (error);
  return typeof code === "number" && code !== grpc.status.UNAVAILABLE && code !== grpc.status.CANCELLED;
}
