//go:build linux

package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
)

// beside runs a benchmark on this program and on another in turns, so that both
// meet the same noise. It reports the medians, and the median of the pairs' ratios.
func (r *run) beside(other string, pairs int, benchmark func(*run) error) error {
	if err := atLeastOne(pairs); err != nil {
		return err
	}
	programs := []string{r.program, other}
	figures := make([][]map[string]float64, len(programs))
	for pair := range pairs {
		for turn := range programs {
			i := (pair + turn) % len(programs)
			one := &run{ctx: r.ctx, dir: r.dir, program: programs[i], out: io.Discard, figures: map[string]float64{}}
			if err := benchmark(one); err != nil {
				return fmt.Errorf("%s: %w", programs[i], err)
			}
			figures[i] = append(figures[i], one.figures)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(figures[0][0])) {
		ours := each(0, pairs, func(pair int) float64 { return figures[0][pair][name] })
		theirs := each(0, pairs, func(pair int) float64 { return figures[1][pair][name] })
		r.report(name, median(ours), fmt.Sprint("of ", ours))
		r.report(name+"_other", median(theirs), fmt.Sprint("of ", theirs))
		if !slices.Contains(theirs, 0) {
			r.report(name+"_over_other", median(each(0, pairs, func(pair int) float64 { return ours[pair] / theirs[pair] })), "")
		}
	}
	return nil
}
