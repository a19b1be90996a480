"use strict";

const fs = require("fs");
const path = require("path");
const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

const setting = (name) => vscode.workspace.getConfiguration("atomicity").get(name);

function executable() {
  const inVenv = process.platform === "win32" ? "Scripts/atomicity.exe" : "bin/atomicity";
  const folders = vscode.workspace.workspaceFolders ?? [];
  const installed = folders.map((folder) => path.join(folder.uri.fsPath, ".venv", inVenv));
  return setting("path") || installed.find((file) => fs.existsSync(file)) || "atomicity";
}

async function restart(outputChannel) {
  await deactivate();
  const command = executable();
  client = new LanguageClient(
    "atomicity",
    { command, args: ["server"] },
    {
      documentSelector: [{ scheme: "file", language: "python" }],
      initializationOptions: () => setting("settings"),
      outputChannel,
    },
  );
  try {
    await client.start();
  } catch {
    vscode.window.showErrorMessage(
      `Could not start "${command} server". Install atomicity in the workspace's .venv, or set atomicity.path.`,
    );
  }
}

async function activate(context) {
  const output = vscode.window.createOutputChannel("atomicity");
  context.subscriptions.push(
    output,
    vscode.commands.registerCommand("atomicity.restart", () => restart(output)),
    vscode.workspace.onDidChangeConfiguration((event) => {
      if (event.affectsConfiguration("atomicity.path")) {
        restart(output);
      } else if (event.affectsConfiguration("atomicity.settings") && client?.isRunning()) {
        const settings = { atomicity: setting("settings") };
        client.sendNotification("workspace/didChangeConfiguration", { settings });
      }
    }),
  );
  await restart(output);
}

async function deactivate() {
  if (client?.isRunning()) {
    await client.stop();
  }
}

module.exports = { activate, deactivate };
