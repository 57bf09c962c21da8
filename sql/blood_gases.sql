-- Arterial P/F ratios: one row for each stay and sample.
-- The classifier for unlabelled samples is the MIMIC team's logistic regression (MIT-LCP/mimic-code).
WITH lab AS (
    -- Labs have no stay id, so they join a stay by admission and time.
    SELECT stay.icustay_id, stay.intime, lab.charttime, lab.itemid, lab.value,
           CASE WHEN lab.valuenum > 0 THEN lab.valuenum END AS number
    FROM labevents AS lab
    JOIN icustays AS stay ON stay.subject_id = lab.subject_id AND stay.hadm_id = lab.hadm_id
    CROSS JOIN options
    WHERE lab.itemid IN (50800, 50801, 50803, 50804, 50811, 50813, 50815, 50816, 50817, 50818, 50820, 50821)
      AND lab.charttime BETWEEN stay.intime - INTERVAL '6 hours' AND stay.intime + INTERVAL '30 days'
      AND (options.keep_late_gases OR lab.charttime <= COALESCE(stay.outtime, lab.charttime))
),
gas AS (
    SELECT icustay_id, intime, charttime,
           MAX(NULLIF(value, '')) FILTER (WHERE itemid = 50800) AS specimen,
           MAX(number) FILTER (WHERE itemid = 50821 AND number <= 800) AS po2,
           MAX(number) FILTER (WHERE itemid = 50816 AND number BETWEEN 20 AND 100) AS lab_fio2,
           MAX(number) FILTER (WHERE itemid = 50811) AS haemoglobin,
           MAX(number) FILTER (WHERE itemid = 50817 AND number <= 100) AS saturation,
           MAX(number) FILTER (WHERE itemid = 50818) AS pco2,
           MAX(number) FILTER (WHERE itemid = 50801) AS aa_gradient,
           MAX(number) FILTER (WHERE itemid = 50803) AS bicarbonate,
           MAX(number) FILTER (WHERE itemid = 50804) AS total_co2,
           MAX(number) FILTER (WHERE itemid = 50813) AS lactate,
           MAX(number) FILTER (WHERE itemid = 50820) AS ph,
           MAX(number) FILTER (WHERE itemid = 50815 AND number <= 70) AS o2_flow
    FROM lab
    GROUP BY icustay_id, intime, charttime
),
chart AS MATERIALIZED (
    -- The only pass over CHARTEVENTS. An invalid value becomes NULL but keeps its row, so that
    -- it still hides the values before it.
    SELECT icustay_id, charttime, itemid IN (646, 220277) AS is_spo2,
           MAX(CASE
               WHEN valuenum <= 0 THEN NULL
               WHEN itemid IN (646, 220277) AND valuenum <= 100 THEN valuenum
               WHEN itemid = 223835 AND valuenum <= 1 THEN 100 * valuenum
               WHEN itemid = 223835 AND valuenum BETWEEN 21 AND 100 THEN valuenum
               WHEN itemid IN (3420, 3422) THEN valuenum
               WHEN itemid = 190 AND valuenum > 0.2 AND valuenum < 1 THEN 100 * valuenum
           END) AS percent
    FROM chartevents
    WHERE itemid IN (646, 220277, 190, 3420, 3422, 223835)
      AND (itemid IN (646, 220277) OR error IS DISTINCT FROM 1)
    GROUP BY 1, 2, 3
),
latest AS (
    SELECT gas.icustay_id, gas.charttime,
           MAX(chart.charttime) FILTER (WHERE NOT chart.is_spo2) AS fio2_time,
           MAX(chart.charttime) FILTER (
               WHERE chart.is_spo2 AND chart.charttime >= gas.charttime - INTERVAL '2 hours'
           ) AS spo2_time
    FROM gas
    JOIN chart ON chart.icustay_id = gas.icustay_id
              AND chart.charttime BETWEEN gas.charttime - INTERVAL '4 hours' AND gas.charttime
    GROUP BY gas.icustay_id, gas.charttime
),
scored AS (
    -- A missing input contributes its coefficient times a fill value, plus an offset.
    SELECT gas.icustay_id, gas.intime, gas.charttime, specimen, po2,
           COALESCE(lab_fio2, fio2.percent) AS fio2,
           -0.02544 + 0.04598 * po2
           + COALESCE(-0.15356 * spo2.percent, -0.15356 *  97.49420 + 0.13429)
           + COALESCE( 0.00621 * fio2.percent,  0.00621 *  51.49550 - 0.24958)
           + COALESCE( 0.10559 * haemoglobin,   0.10559 *  10.32307 + 0.05954)
           + COALESCE( 0.13251 * saturation,    0.13251 *  93.66539 - 0.23172)
           + COALESCE(-0.01511 * pco2,         -0.01511 *  42.08866 - 0.01630)
           + COALESCE( 0.01480 * lab_fio2,      0.01480 *  63.97836 - 0.31142)
           + COALESCE(-0.00200 * aa_gradient,  -0.00200 * 442.21186 - 0.01328)
           + COALESCE(-0.03220 * bicarbonate,  -0.03220 *  22.96894 - 0.06535)
           + COALESCE( 0.05384 * total_co2,     0.05384 *  24.72632 - 0.01405)
           + COALESCE( 0.08202 * lactate,       0.08202 *   3.06436 + 0.06038)
           + COALESCE( 0.10956 * ph,            0.10956 *   7.36233 - 0.00617)
           + COALESCE( 0.00848 * o2_flow,       0.00848 *   7.59362 - 0.35803) AS arterial_log_odds
    FROM gas
    LEFT JOIN latest ON latest.icustay_id = gas.icustay_id AND latest.charttime = gas.charttime
    LEFT JOIN (SELECT * FROM chart WHERE NOT is_spo2) AS fio2
           ON fio2.icustay_id = gas.icustay_id AND fio2.charttime = latest.fio2_time
    LEFT JOIN (SELECT * FROM chart WHERE is_spo2) AS spo2
           ON spo2.icustay_id = gas.icustay_id AND spo2.charttime = latest.spo2_time
)
SELECT icustay_id,
       (CAST(EXTRACT(EPOCH FROM charttime - intime) AS DOUBLE PRECISION)
        + 3600 * (CAST(at_admission.year IS NOT NULL AS INTEGER) - CAST(at_record.year IS NOT NULL AS INTEGER))) / 86400 AS time,
       CAST(100 * po2 / fio2 AS DOUBLE PRECISION) AS pf
FROM scored
CROSS JOIN options
-- Read as US/Eastern, a stay that spans a change of the clocks gains or loses an hour.
LEFT JOIN summer AS at_record ON options.clock_changes AND at_record.year = EXTRACT(YEAR FROM charttime)
      AND EXTRACT(EPOCH FROM charttime) >= at_record.starts AND EXTRACT(EPOCH FROM charttime) < at_record.ends
LEFT JOIN summer AS at_admission ON options.clock_changes AND at_admission.year = EXTRACT(YEAR FROM intime)
      AND EXTRACT(EPOCH FROM intime) >= at_admission.starts AND EXTRACT(EPOCH FROM intime) < at_admission.ends
WHERE po2 IS NOT NULL AND fio2 IS NOT NULL
  -- Odds above 3 are a probability above 0.75.
  AND (specimen = 'ART' OR (specimen IS NULL AND arterial_log_odds > LN(3)))
ORDER BY 1, 2
