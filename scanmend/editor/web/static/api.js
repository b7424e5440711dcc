// These functions call the server. Addresses are relative, so each inherits the token in the page's own address.

const LARGEST_KEPT_ALIVE = 30_000; // bytes; browsers finish such a request even if the tab is closed

/** This error has the HTTP `status` if the server refused the request, and none if the server did not answer. */
export class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function request(address, options) {
  let response, body;
  try {
    response = await fetch(`api/${address}`, options);
    body = await response.blob();
  } catch {
    throw new RequestError("The editor's server does not answer. Start the same command again to go on.");
  }
  if (!response.ok) {
    const isJson = body.type === "application/json";
    throw new RequestError(isJson ? JSON.parse(await body.text()).error : response.statusText, response.status);
  }
  return { body, headers: response.headers };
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
