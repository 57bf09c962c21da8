-- Cumulative fluid in litres: one row for each stay and 8-hour window that has a record.
-- It is intake alone, unless the options subtract output.
WITH intake AS (
    SELECT icustay_id, itemid, charttime, amount AS ml
    FROM inputevents_cv
    CROSS JOIN options
    WHERE amountuom = 'ml' OR (LOWER(amountuom) = 'ml' AND NOT options.strict_fluid_records)
    UNION ALL
    SELECT icustay_id, itemid, endtime, CASE WHEN LOWER(amountuom) = 'l' THEN 1000 * amount ELSE amount END
    FROM inputevents_mv
    CROSS JOIN options
    WHERE (amountuom IN ('ml', 'l', 'L') OR (LOWER(amountuom) = 'ml' AND NOT options.strict_fluid_records))
      AND (options.keep_rewritten OR statusdescription IS DISTINCT FROM 'Rewritten')
),
record AS (
    -- FLOOR rounds the same way in both databases: halves go up, or if strict, to the even number.
    SELECT icustay_id, charttime,
           CASE WHEN options.strict_fluid_records AND ml - FLOOR(ml) = 0.5
                THEN 2 * FLOOR(ml / 2 + 0.5) ELSE FLOOR(ml + 0.5) END AS ml
    FROM intake
    CROSS JOIN options
    LEFT JOIN d_items ON d_items.itemid = intake.itemid
    WHERE ml >= 0.5
      AND NOT (options.strict_fluid_records AND (ml = 0.5 OR d_items.label IS NULL))
      AND COALESCE(d_items.label, '') NOT IN (
          'Pre-Admission Intake', 'OR Crystalloid', 'OR Crystalloid Intake', 'OR Colloid',
          'OR Colloid Intake', 'OR FFP', 'OR FFP Intake', 'OR Packed RBC Intake', 'OR Packed RBC''s'
      )
    UNION ALL
    -- Item 227488 is irrigant going in, though it is recorded among the outputs.
    SELECT icustay_id, charttime, FLOOR(value + 0.5) * CASE WHEN itemid = 227488 THEN 1 ELSE -1 END
    FROM outputevents
    CROSS JOIN options
    WHERE options.subtract_output AND value <> 0 AND value < 5000
),
timed AS (
    SELECT record.icustay_id, ml,
           CAST(EXTRACT(EPOCH FROM charttime - intime) AS DOUBLE PRECISION)
           + 3600 * (CAST(at_admission.year IS NOT NULL AS INTEGER) - CAST(at_record.year IS NOT NULL AS INTEGER)) AS seconds
    FROM record
    JOIN icustays ON icustays.icustay_id = record.icustay_id
    CROSS JOIN options
    -- Read as US/Eastern, a stay that spans a change of the clocks gains or loses an hour.
    LEFT JOIN summer AS at_record ON options.clock_changes AND at_record.year = EXTRACT(YEAR FROM charttime)
          AND EXTRACT(EPOCH FROM charttime) >= at_record.starts AND EXTRACT(EPOCH FROM charttime) < at_record.ends
    LEFT JOIN summer AS at_admission ON options.clock_changes AND at_admission.year = EXTRACT(YEAR FROM intime)
          AND EXTRACT(EPOCH FROM intime) >= at_admission.starts AND EXTRACT(EPOCH FROM intime) < at_admission.ends
    WHERE charttime > intime
),
windowed AS (
    -- Windows are anchored at admission. Each stands at the mean time of its records.
    SELECT icustay_id, SUM(ml) AS ml, SUM(seconds) / COUNT(*) / 86400 AS time,
           MIN(seconds) / 86400 AS first_record, MAX(seconds) / 86400 AS last_record
    FROM timed
    GROUP BY icustay_id, FLOOR(seconds / (8 * 3600))
)
SELECT icustay_id, time,
       CAST(SUM(ml) OVER (PARTITION BY icustay_id ORDER BY time) AS DOUBLE PRECISION) / 1000 AS cumulative_litres,
       first_record, last_record
FROM windowed
ORDER BY 1, 2
