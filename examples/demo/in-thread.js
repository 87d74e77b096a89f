// The same report as one tight loop, which only a thread can afford.
import { analyse, REGIONS } from './sales.js'

export default function report(year, job) {
  return REGIONS.map((region, index) => {
    const work = analyse(year, region)
    for (let step = work.next(); ; step = work.next()) {
      if (step.done) return step.value
      const { done, total } = step.value
      job.progress({
        done: index * total + done,
        total: REGIONS.length * total,
        message: `Resampling the ${region}`,
      })
    }
  })
}
