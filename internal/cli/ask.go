package cli

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"
)

// canAsk reports whether a person would see a question, and could answer it.
func (c *console) canAsk() bool { return isTerminal(c.stdin) && isTerminal(c.stderr) }

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// ask puts a question, and reports whether the answer was yes.
func (c *console) ask(ctx context.Context, question string) bool {
	fmt.Fprintf(c.stderr, "%s [y/N] ", question)
	answer := make(chan string, 1)
	// A read of a terminal cannot be interrupted. After Ctrl-C it ends with the program.
	go func() {
		line, _ := bufio.NewReader(c.stdin).ReadString('\n') // an error is no yes
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case line := <-answer:
		return line == "y" || line == "yes"
	case <-ctx.Done():
		return false
	}
}
