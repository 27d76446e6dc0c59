export default {
  // Otherwise a build asks the network for security updates.
  experimental: { agentUpgrade: false },
  turbopack: { root: import.meta.dirname },
};
