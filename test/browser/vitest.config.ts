import { defineConfig } from "vitest/config";
import { SHARED } from "../../vitest.config.js";

export default defineConfig({
  test: { ...SHARED, include: ["test/browser/*.test.ts"], provide: { store: "sqlite" } },
});
