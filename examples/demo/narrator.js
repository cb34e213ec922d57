const started = performance.now();

export function heading(text) {
  console.log(`\n${text}\n`);
}

export function say(who, what) {
  const seconds = ((performance.now() - started) / 1000).toFixed(1);
  console.log(`${seconds.padStart(6)} s  ${who.padEnd(9)} ${what}`);
}
