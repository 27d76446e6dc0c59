FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc tsconfig.json ./
COPY client/package.json client/
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY scripts scripts
COPY client client
COPY broker broker
RUN node scripts/build.mjs
# Leaves out the tools and the embedded Postgres, which only `broker dev` uses.
RUN npm ci --omit=dev --omit=optional --omit=peer --workspaces=false --ignore-scripts --no-audit --no-fund

FROM node:24-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/broker/dist broker/dist
RUN ln -s /app/broker/dist/cli/main.js /usr/local/bin/broker
# The image's "node" user, by number so that Kubernetes can verify runAsNonRoot.
USER 1000
EXPOSE 8470
# No shell and no npm in between, so that SIGTERM and SIGHUP reach the broker.
ENTRYPOINT ["broker"]
CMD ["serve", "--host", "0.0.0.0"]
