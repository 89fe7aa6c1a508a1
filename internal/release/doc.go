// Command release builds what users install: a static archive for each platform,
// a .deb, an .rpm and a container image for Linux, and their checksums. It needs
// only Go, with which it fetches nfpm if that is not on the PATH. With git it
// takes the version and the files' dates from the checkout.
//
//	go run ./internal/release [-version 1.2.3] [-target linux/amd64] [-out dist]
package main
