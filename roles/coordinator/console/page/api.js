// Talks to the coordinator. The login lasts as long as the browser's tab.

/** @typedef {{code: string, message: string, detail: ?string, hint: ?string}} Failure */

export const user = () => sessionStorage.getItem("user");

/**
 * @param {string} path
 * @param {object} [body] makes it a POST
 * @returns {Promise<any>}
 */
export async function request(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
  }).catch(() => Promise.reject(new Error("the coordinator does not answer")));
  if (response.ok) return response.json();
  if (response.status === 401 && token) forget();
  const failure = await response.json().catch(() => ({ message: `${response.status} ${response.statusText}` }));
  throw new Error(failure.message);
}

/** Starts the page anew, so that nothing of this user's stays on it. */
function forget() {
  sessionStorage.clear();
  location.replace(location.pathname);
}

/**
 * @param {string} name
 * @param {string} password
 */
export async function logIn(name, password) {
  sessionStorage.setItem("token", (await request("login", { user: name, password })).token);
  sessionStorage.setItem("user", name);
}

export const logOut = () => request("logout", {}).finally(forget);

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
