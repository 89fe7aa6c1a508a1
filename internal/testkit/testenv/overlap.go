package testenv

import (
	"flag"
	"runtime"
	"strconv"
)

// Overlap lets at least six parallel tests run at once, however few processors there are. It is for the
// TestMain of a package whose tests mostly wait in real time. The flag -parallel still overrides it.
func Overlap() {
	err := flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0))))
	if err != nil {
		panic(err)
	}
}
