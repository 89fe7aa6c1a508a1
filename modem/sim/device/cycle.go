package device

import "time"

// pagingWindow is the longest that a device with a sleep cycle listens for SMS at a time.
const pagingWindow = 20 * time.Second

// awaitPaging has the device listen at the end of each sleep cycle from now.
func (d *Device) awaitPaging() {
	d.set(&d.cycle, d.config.ReachableEvery, func() {
		d.listen()
		d.awaitPaging()
	})
}

// listen lets the SMSC reach the device for one paging window.
func (d *Device) listen() {
	d.station.SetReachable(true)
	d.set(&d.window, min(pagingWindow, d.config.ReachableEvery/4), func() { d.station.SetReachable(false) })
}
