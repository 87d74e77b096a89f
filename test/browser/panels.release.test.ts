import { inBrowser } from '../support/browser.js'
import { testPanels } from './panels.js'

inBrowser("the app's own htmx 2", () => testPanels(2, 'htmx2'))
