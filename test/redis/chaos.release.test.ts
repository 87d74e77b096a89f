import { testChaosOn } from '../support/server-chaos.js'

testChaosOn('Redis')
