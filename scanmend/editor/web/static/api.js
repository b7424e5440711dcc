// These functions call the server. Addresses are relative, so each inherits the token in the page's own address.

const LARGEST_KEPT_ALIVE = 30_000; // bytes; browsers finish such a request even if the tab is closed

let secret = null; // from which the token of a later run follows; see tokens.py

/** This error has the HTTP `status` if the server refused the request, and none if the server cannot be reached. */
export class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function request(address, options, isSecondTry = false) {
  let response, body;
  try {
    response = await fetch(`api/${address}`, options);
    body = await response.blob();
  } catch {
    throw new RequestError("The editor's server does not answer. Start the same command again, and this tab goes on.");
  }
  if (response.ok) return { body, headers: response.headers };
  const refusal = body.type === "application/json" ? JSON.parse(await body.text()) : { error: response.statusText };
  if (!refusal.nonce) throw new RequestError(refusal.error, response.status);
  if (!isSecondTry && (await rejoin(refusal.nonce))) return request(address, options, true);
  throw new RequestError("Another editor now has this address. End it and start the same command again, or open the address that it printed.");
}

/** Move to the address of a server that was started again, and return whether it lets this tab in. */
async function rejoin(nonce) {
  if (!secret) return false;
  const bytes = (text) => new TextEncoder().encode(text);
  const key = await crypto.subtle.importKey("raw", bytes(secret), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const hash = new Uint8Array(await crypto.subtle.sign("HMAC", key, bytes(`${nonce} ${location.port || 80}`)));
  const token = Array.from(hash.slice(0, 20), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const response = await fetch(`/${token}/api/secret`).catch(() => null);
  if (response?.ok) history.replaceState(null, "", `/${token}/`);
  return Boolean(response?.ok);
}

export async function fetchSecret() {
  secret ??= await ask("secret");
}

export async function ask(name, query = {}) {
  const { body } = await request(`${name}?${new URLSearchParams(query)}`);
  return JSON.parse(await body.text());
}

export async function command(name, fields = {}) {
  const text = JSON.stringify(fields);
  const headers = { "Content-Type": "application/json" };
  const { body } = await request(name, { method: "POST", headers, body: text, keepalive: text.length < LARGEST_KEPT_ALIVE });
  return JSON.parse(await body.text());
}

/** Fetch a tile's status and tag, and any bitmap with the x and y at which it belongs in the tile. */
export async function fetchTile(query) {
  const { body, headers } = await request(`tile?${new URLSearchParams(query)}`);
  const bitmap = body.size ? await createImageBitmap(body) : null;
  return { ...JSON.parse(headers.get("Scanmend-Tile")), bitmap };
}
