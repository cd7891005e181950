package check

// Progress is told how many segments a stage has done. It may be nil.
type Progress func(stage string, done, total int)

// Report calls p, unless there is nothing to do.
func (p Progress) Report(stage string, done, total int) {
	if p != nil && total > 0 {
		p(stage, done, total)
	}
}
