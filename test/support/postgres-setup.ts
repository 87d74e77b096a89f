import { NO_FSYNC, postgresServer } from './postgres-server.js'

/** One server for the "postgres" project. Each test has a schema of its own on it. */
export async function setup(project) {
  const server = await (await postgresServer({ ...NO_FSYNC, max_connections: 600 })).start()
  project.provide('postgresUrl', server.url)
  return server.remove
}
