// The daemon's REST API. Routes are relative, so the page also works behind a proxy's prefix.

const READ_TIMEOUT_MS = 5000;
const TOKEN_KEY = "geminet-token";

// Not a cookie, so no other page can make the browser send it. It lasts as long as the tab.
export const keepToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);
export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

export class Refused extends Error {
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

async function request(route, options) {
  const headers = { "Geminet-Actor": "web%20page" };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN_KEY)}`;
  const response = await fetch(`v1/${route}`, { ...options, headers, redirect: "manual" });
  if (response.type === "opaqueredirect") throw new Refused({ detail: "this daemon stands by; use the leader's page" });
  const reply = await response.json();
  if (!response.ok) throw new Refused(reply);
  return reply;
}

export const get = (route, query = {}, timeoutMs = READ_TIMEOUT_MS) =>
  request(`${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(timeoutMs) });

export const send = (method, route, body) => request(route, { method, body: JSON.stringify(body) });

// Why a request failed, in words.
export function explain(error) {
  if (!(error instanceof Refused)) return "The daemon did not answer.";
  const stands = error.problem.revision != null;
  return stands ? `The change stands, but: ${error.message}.` : `Refused: ${error.message}.`;
}
