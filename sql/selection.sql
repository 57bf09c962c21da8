-- For each stay, whether it meets each selection rule. `pf` and `fluids` are the earlier steps.
WITH ordered AS (
    SELECT icustay_id, time, pf,
           ROW_NUMBER() OVER by_time AS place,
           time - LAG(time) OVER by_time AS gap
    FROM pf
    WINDOW by_time AS (PARTITION BY icustay_id ORDER BY time)
),
gases AS (
    SELECT icustay_id, MIN(time) AS starts, MAX(time) AS ends, COALESCE(MAX(gap), 0) AS longest_gap,
           COUNT(*) FILTER (WHERE pf < options.count_below) AS counted,
           COUNT(*) FILTER (WHERE place <= options.first_values AND pf > options.first_above) AS high_at_first
    FROM ordered
    CROSS JOIN options
    GROUP BY icustay_id
),
records AS (
    SELECT icustay_id, MIN(first_record) AS starts, MAX(last_record) AS ends
    FROM fluids
    GROUP BY icustay_id
),
spans AS (
    SELECT icustay_id,
           (LEAST(gases.ends, records.ends) - GREATEST(gases.starts, records.starts))
           / NULLIF(GREATEST(gases.ends, records.ends) - LEAST(gases.starts, records.starts), 0) AS overlap
    FROM gases
    JOIN records USING (icustay_id)
)
SELECT icustays.icustay_id,
       gases.icustay_id IS NOT NULL AS has_pf,
       COALESCE(counted >= options.min_values, FALSE) AS min_values,
       COALESCE(counted <= options.max_values, FALSE) AS max_values,
       COALESCE(high_at_first = options.first_values, FALSE) AS first_values,
       COALESCE(longest_gap < options.max_gap, FALSE) AS max_gap,
       -- A least overlap of zero asks only that the stay has fluid records.
       COALESCE(overlap > options.min_overlap OR (options.min_overlap = 0 AND overlap IS NOT NULL), FALSE) AS min_overlap
FROM icustays
CROSS JOIN options
LEFT JOIN gases ON gases.icustay_id = icustays.icustay_id
LEFT JOIN spans ON spans.icustay_id = icustays.icustay_id
ORDER BY 1
